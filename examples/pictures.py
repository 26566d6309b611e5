"""Draws the manual's pictures into docs/pictures/, from scikit-image's data and made-up scenes.

Run it from the checkout, as `python -m examples.pictures`.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw
from scipy.ndimage import convolve, gaussian_filter
from scipy.spatial.transform import Rotation
from skimage import data
from skimage.restoration import unwrap_phase
from skimage.transform import iradon

import liftcore as lc
from bench import geometry_scenes
from bench.animals import creature
from bench.motions import moving_discs
from bench.phantoms import lit_room, shaded_balls, shepp_logan
from bench.problems import load_pair, phase_surface, wrapped
from bench.stereo import filled, sgbm
from liftcore.io.flows import colour_wheel
from liftcore.io.mesh_pictures import painted_faces, pictured, position_colours
from liftcore.io.previews import colourise, direction_colours
from liftcore.meshes.surface import Surface

FOLDER = Path("docs/pictures")
SIDE, CAPTION = 220, 20
CLASSES = np.array(
    [[230, 160, 0], [90, 180, 230], [0, 160, 115], [240, 230, 65], [0, 115, 180], [215, 95, 0]]
)
rng = np.random.default_rng(0)


def draw(name: str, panels: dict[str, NDArray[Any]]) -> None:
    sheet = Image.new("RGB", ((SIDE + 4) * len(panels) - 4, SIDE + CAPTION), "white")
    for index, (caption, pixels) in enumerate(panels.items()):
        left = index * (SIDE + 4)
        sheet.paste(Image.fromarray(pixels).resize((SIDE, SIDE)), (left, 0))
        ImageDraw.Draw(sheet).text((left + 2, SIDE + 3), caption, "black", font_size=13)
    sheet.save(FOLDER / f"{name}.jpg", quality=80)


def grey(values: NDArray[Any]) -> NDArray[np.uint8]:
    return np.asarray(255 * np.nan_to_num(values).clip(0, 1), np.uint8)


def stereo() -> None:
    left, right, _ = data.stereo_motorcycle()
    result = lc.stereo(left, right, (0, 63))
    disparity = colourise(result.solution, 0, 63)
    Image.fromarray(np.hstack([left, disparity])).reduce(2).save(FOLDER / "stereo.jpg", quality=85)

    rig = lc.Calibration(994.978, 193.001, (311.193, 254.877), 31.086)
    points = rig.points(result.solution)[result.valid]
    turns = {"from the left": -0.6, "from the front": 0, "from the right": 0.6}
    draw("depth", {name: seen(points, left[result.valid], turn) for name, turn in turns.items()})


def seen(points: NDArray[Any], colours: NDArray[Any], turn: float) -> NDArray[np.uint8]:
    """Draw a point cloud that is turned about its upright axis, the nearest points last."""
    x, y, z = (points - np.median(points, 0)).T / np.median(points[:, 2])
    across, away = x * np.cos(turn) + z * np.sin(turn), z * np.cos(turn) - x * np.sin(turn)
    order, canvas = np.argsort(-away), np.full((SIDE + 2, SIDE + 2, 3), 255, np.uint8)
    rows, columns = (SIDE * (0.5 + np.stack([y, across]) / (0.85 * (1 + away)))).clip(0, SIDE + 1)
    canvas[rows[order].astype(int), columns[order].astype(int)] = colours[order]
    return canvas[1:-1, 1:-1]


def scanners() -> None:
    head, angles = shepp_logan(160), np.arange(0, 180, 6)
    scanner = lc.operators.Radon(head.shape, angles)
    sinogram = scanner.forward(head) + rng.normal(0, 0.3, scanner.data_shape)
    answers = {
        "back-projection": iradon(sinogram, angles, len(head), circle=False),
        "reconstruct": lc.reconstruct(sinogram, scanner, nonnegative=True).solution,
    }
    given = {"phantom": grey(2 * head), "30 noisy views": grey(sinogram / sinogram.max())}
    draw("scanners", given | {name: grey(2 * u) for name, u in answers.items()})


def convex_terms() -> None:
    y, x = np.mgrid[-1:1:110j, -1:1:110j]
    noisy = 0.8 * np.exp(-3 * (x * x + y * y)) + 0.2 * (x > 0.2) + rng.normal(0, 0.06, x.shape)
    labels = np.linspace(0, 1, 64)
    cost = np.minimum((noisy[..., None] - labels) ** 2, 0.05)
    terms = (
        lc.TV(0.3, False),
        lc.Quadratic(15, False),
        lc.Huber(0.3, 0.03, False),
        lc.Lipschitz(0.035, False),
    )
    maps = {type(term).__name__: lc.Lifting(cost, term, labels).solve().solution for term in terms}
    draw(
        "convex-terms", {name: colourise(u, 0, 1) for name, u in ({"input": noisy} | maps).items()}
    )


def isotropy() -> None:
    radius = np.hypot(*(np.mgrid[:160, :160] - 79.5))
    cost = np.stack([0 * radius, 0.008 * (radius - 50)], -1)
    solvers = {
        "anisotropic TV": lc.Lifting(cost, lc.TV(1, False)),
        'isotropic, rounding="best"': lc.Lifting(cost, lc.TV(1), rounding="best"),
        "isotropic, thresholded": lc.Lifting(cost, lc.TV(1)),
    }
    draw("isotropy", {name: grey(solver.solve().solution) for name, solver in solvers.items()})


def max_flow() -> None:
    image = data.coins()[150:300, :150] / 255 + rng.normal(0, 0.15, (150, 150))
    solver = lc.ContinuousMaxFlow((image[..., None] - [0.25, 0.6]) ** 2, lc.TV(0.12))
    cut = solver.solve(1e-5).solution
    flow = np.linalg.norm(solver.flows().spatial[:, :, 0], axis=-1)
    draw(
        "max-flow",
        {
            "input": grey(image),
            "minimum cut": grey(cut),
            "size of the spatial flow": colourise(flow, 0, 0.12),
        },
    )


def sublabel() -> None:
    image = data.camera()[60:280, 150:370] / 255 + rng.normal(0, 0.05, (220, 220))
    image = np.where(rng.random(image.shape) < 0.1, rng.integers(0, 2, image.shape), image)
    samples = np.linspace(0, 1, 211)
    cost = 12.5 * np.minimum((image[..., None] - samples) ** 2, 0.025)
    plain = lc.Lifting(cost[..., ::30], lc.TV(1), samples[::30]).solve().solution
    fine = lc.SublabelLifting(cost, lc.TV(1), samples, intervals=7).solve().solution
    draw(
        "sublabel",
        {
            "input": grey(image),
            "Lifting, 8 labels": grey(plain),
            "SublabelLifting, 8 labels": grey(fine),
        },
    )


def tasks() -> None:
    image = data.camera()[::2, ::2] / 255 + rng.normal(0, 0.15, (256, 256))
    classes, photo = lc.segment(image, 3).solution, data.coffee()
    cut_out = np.where(lc.segment(photo, box=(70, 10, 490, 395)).solution[..., None], photo, 255)
    panels = {"input": grey(image), "3 classes": colourise(classes, 0, 2)}
    draw("segment", panels | {"photograph": photo[:, 80:480], "from a box": cut_out[:, 80:480]})

    depth = data.stereo_motorcycle()[2][::2, 120:620:2].astype(float)
    depth = np.where(np.isfinite(depth), depth, np.nan) + rng.normal(0, 0.5, depth.shape)
    depth = np.where(rng.random(depth.shape) < 0.15, rng.uniform(0, 64, depth.shape), depth)
    clean = lc.denoise(depth)
    maps = {"input": colourise(depth, 0, 64), "solution": colourise(clean.solution, 0, 64)}
    draw("denoise", maps | {"outliers": grey(clean.outliers)})

    phase = wrapped(phase_surface("hill", 220), 0.9)
    answers = {"liftcore": lc.unwrap_phase(phase).solution, "scikit-image": unwrap_phase(phase)}
    maps = {name: colourise(u - np.median(u[:9, :9]), -5, 60) for name, u in answers.items()}
    draw("unwrap", {"wrapped": colourise(phase, -np.pi, np.pi)} | maps)


def focus() -> None:
    sharp, (y, x) = data.gravel()[:220, :220] / 255, np.mgrid[-1:1:220j, -1:1:220j]
    depth = np.where(np.hypot(x, y) < 0.5, 7 - 6 * (x * x + y * y), 2 + 2 * x)
    blurs = np.array([gaussian_filter(sharp, step / 5) for step in range(30)])
    stack = [
        np.take_along_axis(blurs, (4 * abs(depth - k)).astype(int)[None], 0)[0] for k in range(8)
    ]
    result = lc.depth_from_focus(stack)
    frames = {"frame 1": grey(stack[1]), "frame 6": grey(stack[6])}
    draw(
        "focus",
        frames
        | {"depth": colourise(result.solution, 0, 7), "all in focus": grey(result.all_in_focus)},
    )


def shapes() -> None:
    source, target = creature(3000)[0], creature(4000, seed=1, bend=0.35)[0]
    colours = position_colours(Surface(*target))
    for name, descriptors in ("shapes", 1), ("elastic", 0):
        partners: Any = lc.match_shapes(source, target, descriptors=descriptors).solution
        both = pictured([Surface(*source), Surface(*target)], [colours[partners], colours])
        Image.fromarray(both[: len(both) // 2]).reduce(2).save(FOLDER / f"{name}.jpg", quality=85)


def colour() -> None:
    noisy = data.astronaut()[30:250:2, 130:350:2] / 255 + rng.normal(0, 0.15, (110, 110, 3))
    panels = {"input": grey(noisy)}
    for coupling, weight in ("l1", 0.25), ("l2", 0.4), ("spectral", 0.48):
        model: Any = {"fit": "truncated-quadratic", "threshold": 0.55, "coupling": coupling}
        panels[coupling] = grey(lc.denoise(noisy, weight / 2, **model, tol=1e-2).certified)
    draw("vector", panels)


def flow() -> None:
    first, second, _ = moving_discs((160, 160), 17, {(45, 50): (16, 11), (115, 120): (-6, -15)})
    result = lc.optical_flow(first, np.roll(second, 2, 1))
    frames = grey(np.stack([first, *[np.roll(second, 2, 1)] * 2], -1))
    maps = {"flow": colour_wheel(result.solution), "occluded": grey(result.occluded)}
    draw("flow", {"the frames, in red and cyan": frames} | maps)


def restoration() -> None:
    noisy = shaded_balls(220) + rng.normal(0, 0.15, (220, 220, 3))
    terms = lc.TV(0.3), lc.TGV(0.3, 1.2)
    answers = {type(term).__name__: lc.PrimalDual(noisy, term).solve().solution for term in terms}
    draw("primal-dual", {name: grey(u) for name, u in ({"input": noisy} | answers).items()})

    head, scanner = shepp_logan(64), lc.operators.Radon((64, 64), np.arange(0, 181, 15))
    answers = {
        m: lc.reconstruct(scanner.forward(head), scanner, 1e-3, model=m).solution
        for m in ("tv", "tvq")
    }
    draw("nonconvex", {name: grey(2 * u) for name, u in ({"phantom": head} | answers).items()})

    face = data.astronaut()[40:200, 140:300] / 255
    holes = np.where(rng.random((160, 160, 1)) < 0.6, np.nan, face)
    shaken = convolve(face, np.eye(9)[..., None] / 9) + rng.normal(0, 0.005, face.shape)
    small, banded = face.reshape(40, 4, 40, 4, 3).mean((1, 3)), np.round(5 * face) / 5
    pairs = {
        "inpaint": (holes, lc.inpaint(holes)),
        "deblur": (shaken, lc.deblur(shaken, np.eye(9))),
        "zoom": (small.repeat(4, 0).repeat(4, 1), lc.zoom(small, 4)),
        "dequantize": (banded, lc.dequantize(banded)),
    }
    halves = {n: np.hstack([a[:, :84], b.solution[:, 84:]]) for n, (a, b) in pairs.items()}
    draw("restore", {f"input | {name}": grey(u) for name, u in halves.items()})


def manifolds() -> None:
    y, x = np.mgrid[-1:1:72j, -1:1:72j]
    truth = np.arctan2(y + 1.3, x) * 2 + np.pi * (np.hypot(x - 0.3, y - 0.2) < 0.4)
    samples = np.where(rng.random(x.shape) < 0.15, truth + rng.normal(0, 0.25, x.shape), np.nan)
    panels = {"truth": truth, "noisy samples": samples}
    for prior in "gradient", "hessian":
        panels[prior] = lc.ManifoldTV(samples, 0.1, "angle", prior=prior).solve(1e-2).solution
    hues = np.array([0, 2, 4]) * np.pi / 3
    draw(
        "manifolds", {n: grey(0.55 + 0.4 * np.cos(a[..., None] - hues)) for n, a in panels.items()}
    )


def tensors() -> None:
    truth = geometry_scenes.fibres(48, curved=True)[:, :, :9]
    scans = [geometry_scenes.diffusion_scan(truth, snr, 12) for snr in (1e9, 8)]
    fits = {"truth": (scans[0], 0), "least squares": (scans[1], 0), "fit_tensors": (scans[1], None)}
    results = {name: lc.fit_tensors(*scan, weight) for name, (scan, weight) in fits.items()}
    draw("tensors", {name: direction_colours(r.direction, r.fa) for name, r in results.items()})


def curvature() -> None:
    noisy = geometry_scenes.noisy_squares(96)[1]
    panels = {"noisy": grey(0.2 + 0.6 * noisy)}
    for name, result in (
        ("TV", lc.denoise(noisy, 0.15)),
        ("curvature", lc.denoise(noisy, model="curvature")),
    ):
        panels[f"removed by {name}"] = grey(0.5 + 2 * gaussian_filter(noisy - result.solution, 1))
    draw("curvature", panels | {"curvature": grey(0.2 + 0.6 * result.solution)})


def tonemap() -> None:
    room = lit_room(SIDE)
    panels = {"for the window": (room / 1.5e4) ** 0.45, "for the walls": (2 * room) ** 0.45}
    draw(
        "tonemap",
        {n: grey(u) for n, u in (panels | {"tonemap": lc.tonemap(room).solution}).items()},
    )


def examples_in(page: str) -> list[str]:
    text = (Path(__file__).parents[1] / f"docs/{page}.md").read_text("utf-8")
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)


def surfaces() -> None:
    pair = load_pair("reference")
    result = lc.stereo(pair.left, pair.right, (0, pair.highest))
    maps = {"SGBM": filled(sgbm(pair)), "certified": result.certified, "solution": result.solution}
    panels = {}
    for name, disparity in maps.items():
        down, across = 3 * np.array(np.gradient(disparity[170:, 190:520]))
        panels[name] = grey((0.7 + 0.3 * down + 0.6 * across) / np.sqrt(1 + down**2 + across**2))
    draw("surfaces", panels)


def smooth_flow() -> None:
    found: dict[str, Any] = {"np": np, "lc": lc}
    exec(examples_in("guide/flow")[-1], found)
    x, y, spin = found["x"], found["y"], found["spin"]
    swirl = np.gradient(spin * x, axis=1) + np.gradient(spin * y, axis=0)
    vortices = {"true vorticity": swirl, "found": found["vorticity"]}
    strains = {"true strain": np.gradient(found["stretch"], axis=1), "measured": found["strain"]}
    panels = {name: colourise(each, -0.1, 0.42) for name, each in vortices.items()}
    draw(
        "smooth-flow", panels | {name: colourise(each, 0, 0.017) for name, each in strains.items()}
    )


def graphs() -> None:
    """Run the examples of the page for users of gco, so that its pictures are theirs."""
    on_mesh, on_regions, on_seams = examples_in("start/from-graph-cuts")[-3:]
    found: dict[str, Any] = {"np": np, "lc": lc}

    exec(on_mesh, found)
    turn = Rotation.from_euler("yx", [0.7, 0.5]).as_matrix()
    corners = (found["mesh"].triangles / 29.5 - 1) @ turn.T
    labellings = {"nearest axis": found["cost"].argmin(1), "Lifting": found["result"].indices}
    panels = {name: painted_faces(corners, CLASSES[own], 1) for name, own in labellings.items()}
    draw("mesh-faces", {name: np.asarray(panel) for name, panel in panels.items()})

    exec(on_regions, found)
    nearest = found["palette"][found["cost"].argmin(1)][found["regions"]]
    photos = {"photograph": found["photo"], "nearest colour": nearest, "Lifting": found["painted"]}
    draw("superpixels", {name: grey(photo[:, 100:500]) for name, photo in photos.items()})

    exec(on_seams, found)
    columns = np.arange(240)
    straight = found["pictures"][:, columns, np.digitize(columns, [110, 190])]
    montages = {"straight seams": grey(straight), "Lifting": grey(found["montage"])}
    used = (montages["Lifting"] + CLASSES[found["result"].indices]) // 2
    draw("photomontage", montages | {"where each picture is used": used.astype(np.uint8)})


if __name__ == "__main__":
    for picture in (
        stereo,
        convex_terms,
        isotropy,
        max_flow,
        sublabel,
        tasks,
        focus,
        shapes,
        colour,
        flow,
        restoration,
        manifolds,
        tensors,
        curvature,
        tonemap,
        scanners,
        graphs,
        surfaces,
        smooth_flow,
    ):
        picture()
