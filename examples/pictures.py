"""Draws the manual's pictures into docs/, from scikit-image's data and made-up scenes.

Run it from the checkout, as `python -m examples.pictures`.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter
from skimage import data
from skimage.restoration import unwrap_phase

import liftcore as lc
from bench.animals import creature
from bench.problems import phase_surface, wrapped
from liftcore.io.mesh_pictures import pictured, position_colours
from liftcore.io.previews import colourise
from liftcore.meshes.surface import Surface

SIDE, CAPTION = 220, 20
rng = np.random.default_rng(0)


def draw(name: str, panels: dict[str, NDArray[Any]]) -> None:
    sheet = Image.new("RGB", ((SIDE + 4) * len(panels) - 4, SIDE + CAPTION), "white")
    for index, (caption, pixels) in enumerate(panels.items()):
        left = index * (SIDE + 4)
        sheet.paste(Image.fromarray(pixels).resize((SIDE, SIDE)), (left, 0))
        ImageDraw.Draw(sheet).text((left + 2, SIDE + 3), caption, "black", font_size=13)
    sheet.save(Path("docs") / f"{name}.jpg", quality=80)


def grey(values: NDArray[Any]) -> NDArray[np.uint8]:
    return np.asarray(255 * np.nan_to_num(values).clip(0, 1), np.uint8)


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
    draw(
        "segment",
        {"input": grey(image), "3 classes": colourise(lc.segment(image, 3).solution, 0, 2)},
    )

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
    partners: Any = lc.match_shapes(source, target).solution
    colours = position_colours(Surface(*target))
    both = pictured([Surface(*source), Surface(*target)], [colours[partners], colours])
    Image.fromarray(both[: len(both) // 2]).reduce(2).save("docs/shapes.jpg", quality=85)


if __name__ == "__main__":
    for picture in convex_terms, max_flow, sublabel, tasks, focus, shapes:
        picture()
