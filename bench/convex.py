"""Each regulariser of Lifting on the reference cost at half size, with 32 labels."""

from __future__ import annotations

import liftcore as lc
from bench.measure import announce, device_flags, print_header, print_row
from bench.problems import Pair, load_pair, reference_cost


def main() -> None:
    device = device_flags(__doc__).parse_args().device
    announce(device)
    pair = load_pair("reference")
    cost = reference_cost(Pair(pair.left[::2, ::2], pair.right[::2, ::2], pair.truth, 31))
    print_header("term", "isotropic", "seconds", "iterations", "residual", "gap")
    for iso in False, True:
        for term in (
            lc.TV(1, iso),
            lc.Quadratic(0.5, iso),
            lc.Huber(1, 2, iso),
            lc.Lipschitz(3, iso),
        ):
            result = lc.Lifting(cost, term, device=device).solve(time_limit=60)
            figures = f"{result.seconds:.3g}", result.iterations, f"{result.residual:.1e}"
            print_row(type(term).__name__, "yes" if iso else "no", *figures, f"{result.gap:.1e}")


if __name__ == "__main__":
    main()
