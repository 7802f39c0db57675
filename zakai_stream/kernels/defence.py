"""Steer the noise of a cautious model: by a mixture of the guide and the model's own law, so that weights are bounded.

Where a reading may be wild, or the state may jump or meet a wall, the posterior has mass that a guide would starve.
"""

import math

from .elementary import exp, finite_or_zero, log
from .events import Plan, event_of
from .lanes import WIDTH, Pointer, count_true, kernel, load, magnitude, select, splat, store
from .pointers import shifted
from .records import COMPONENT, Code
from .steering import guide_layout


@kernel
def steer_defensively(
    code: Code, constants: Pointer, guide: Pointer, rows: Pointer, stride: int, count: int, plan: Plan,
    normals: Pointer, noise: Pointer,
) -> None:  # fmt: skip
    """As `steering.steer`, but from where the planned event takes each particle. `noise` may not be `normals`."""
    _, _, shift, gain, root, log_determinant, size = guide_layout(code)
    moving, noises = code.states - code.regimes, code.noises
    ratios, ahead, solved = plan.spare, shifted(plan.spare, count), shifted(plan.spare, count + moving * WIDTH)
    for index in range(0, count, WIDTH):
        event, share = load(plan.event, index), load(plan.share, index)
        regime = select(event >= float(code.jumps), event - float(code.jumps), load(plan.regime, index))
        blind, log_ratio = load(plan.coin, index) < share, splat(-math.inf)  # Of the guide's density to the model's.
        for i in range(moving):
            store(ahead, i * WIDTH, load(rows, i * stride + index))
        for jump in range(code.jumps):
            at = int(event_of(code, constants, 0, jump)[COMPONENT]) * WIDTH
            store(ahead, at, load(ahead, at) + select(event == float(jump), load(plan.size, index), 0.0))
        for kind in range(max(code.regimes, 1)):
            part, mine = shifted(guide, kind * size), regime == float(kind)
            found = splat(-part[log_determinant])
            for a in range(noises - 1 if count_true(mine) else -1, -1, -1):
                centre = splat(part[shift + a])
                for i in range(moving):
                    centre += part[gain + a * code.states + i] * (load(ahead, i * WIDTH) - part[i])
                steered = rest = finite_or_zero(centre)
                for b in range(a + 1, noises):
                    steered += part[root + a * noises + b] * load(normals, b * count + index)
                    rest += part[root + a * noises + b] * load(solved, b * WIDTH)
                plain, scale = load(normals, a * count + index), part[root + a * noises + a]
                drawn = select(blind, plain, steered + scale * plain)
                score = select(blind, (drawn - rest) * (1.0 / scale), plain)
                found += 0.5 * (drawn * drawn - score * score)
                store(solved, a * WIDTH, score)
                store(noise, a * count + index, select(mine, drawn, load(noise, a * count + index)))
            log_ratio = select(mine & (found > -math.inf), found, log_ratio)
        store(ratios, index, log_ratio)
    for index in range(0, count, WIDTH):  # A short loop lets the core overlap these long chains.
        log_ratio, share = load(ratios, index), load(plan.share, index)
        lesser, above = exp(0.0 - magnitude(log_ratio)), log_ratio > 0.0
        mixed = log(select(above, share * lesser + (1.0 - share), share + (1.0 - share) * lesser))
        at = code.states * stride + index
        store(rows, at, load(rows, at) - mixed - select(above, log_ratio, 0.0))
