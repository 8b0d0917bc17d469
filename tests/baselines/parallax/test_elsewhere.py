"""The kernels that take hidden surfaces from other frames, against a plain transcription that works on lists."""

import numpy as np
import pytest

from bokehbench.baselines.parallax.elsewhere import _LAYERS, _SAME_SURFACE, Elsewhere, completed
from bokehbench.baselines.parallax.hidden import Sheets
from bokehbench.baselines.parallax.rims import STEP
from bokehbench.baselines.temporal.stillness import CELL_PX, LEVELS
from helpers import TWIN

T, H, W, SHEETS, VISIBLE, MARGIN, GAMMA = 5, 12, 20, 5, 2, 3, 2.2


def moved(matrix, x, y, disparity):
    u, v, w, there = matrix @ [x, y, 1, disparity]
    return u / w, v / w, there / w


def cubic(picture, u, v):
    def taps(place, size):
        start, t = int(np.floor(place)), place % 1
        spline = [[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]
        return np.arange(start - 1, start + 3).clip(0, size - 1), t ** np.arange(4) @ spline / 2

    (columns, across), (rows, down) = taps(u, W), taps(v, H)
    return (picture[:, rows][:, :, columns] @ across @ down).clip(0, 1)


def is_inside(x, y):
    return 0 <= x < W and 0 <= y < H


def surfaces(sheets, shot):
    """Return, for each pixel of the widened frame, the (disparity, frame) of what other frames show under it."""
    found = {(x, y): [] for y in range(-MARGIN, H + MARGIN) for x in range(-MARGIN, W + MARGIN)}
    for frame in shot.order:
        for v, u in np.argwhere(shot.is_usable[frame]):
            x, y, disparity = moved(np.linalg.inv(shot.matrices[frame]), u, v, shot.maps[frame, v, u])
            x, y = round(x), round(y)
            is_shown = is_inside(x, y) and (
                sheets.alpha[VISIBLE, y, x] == 0 or disparity >= sheets.disparity[VISIBLE - 1, y, x] - STEP
            )
            if (x, y) in found and not is_shown and all(abs(disparity - had) > STEP for had, _ in found[x, y]):
                found[x, y] = sorted([*found[x, y], (disparity, frame)], reverse=True)[:_LAYERS]
    return found


def holds(shot, found, x, y, disparity):
    """Return whether a guess stays: nothing replaces it, and it may move or no frame sees through it."""
    if any(abs(there - disparity) < _SAME_SURFACE for there, _ in found):
        return False
    cell = int(LEVELS * disparity), np.clip(y, 0, H - 1) // CELL_PX, np.clip(x, 0, W - 1) // CELL_PX
    places = ((frame, *moved(shot.matrices[frame], x, y, disparity)) for frame in shot.order)
    gaps = (d - shot.maps[t, round(v), round(u)] for t, u, v, d in places if 0 <= u < W - 1 and 0 <= v < H - 1)
    return shot.may_move[shot.own][cell] or next((gap for gap in gaps if gap > -_SAME_SURFACE), 0) <= _SAME_SURFACE


def stack_at(sheets, x, y):
    """Return a pixel's sheets as rows of disparity, alpha, least blur and light."""
    return np.column_stack([one[:, y, x] for one in (sheets.disparity, sheets.alpha, sheets.least_blur, sheets.light)])


def expected_stack(sheets, shot, found, x, y):
    stack, start = stack_at(sheets, np.clip(x, 0, W - 1), np.clip(y, 0, H - 1)), VISIBLE * is_inside(x, y)
    if not found:
        return stack
    guesses = [row for row in stack[start:] if row[1] > 0]
    least_blur = min(row[2] for row in guesses) if start else 0
    rows = [list(row) for row in guesses if holds(shot, found, x, y, row[0])]
    for disparity, frame in found:
        u, v, _ = moved(shot.matrices[frame], x, y, disparity)
        rows.append([disparity, 1, least_blur, *cubic(shot.frames[frame], u, v) ** GAMMA])
    stack = np.array([*stack[:start], *sorted(rows, key=lambda row: -row[0])])[:SHEETS]
    stack[-1, 1] = 1
    return stack


@pytest.mark.parametrize("seed", range(3))
def test_completed_sheets_are_the_transcriptions(seed):
    rng = np.random.default_rng(seed)

    def random(*shape):
        return rng.random(shape, np.float32)

    alpha = random(SHEETS, H, W) * (random(SHEETS, H, W) > 0.2)
    disparity = np.sort(random(SHEETS, H, W), 0)[::-1].copy()
    sheets = Sheets(disparity, alpha, random(SHEETS, H, W, 3), random(SHEETS, H, W))
    matrices = np.eye(4) + rng.normal(size=(T, 4, 4)) * [[0.02, 0.02, 1.5, 3]] * [[1], [1], [0.003], [0.003]]
    matrices[0] = np.eye(4)
    may_move = random(T, LEVELS + 1, 1, 2) < 0.3
    maps = 0.1 + 0.8 * random(T, H, W)
    shot = Elsewhere(random(T, 3, H, W), maps, random(T, H, W) < 0.7, may_move, matrices, 0, np.array([2, 1, 4, 3]))
    fast, found = completed(sheets, VISIBLE, MARGIN, shot, GAMMA), surfaces(sheets, shot)
    assert {len(under) for place, under in found.items() if is_inside(*place)} == set(range(_LAYERS + 1))
    for (x, y), under in found.items():
        ours, plain = stack_at(fast, x + MARGIN, y + MARGIN), expected_stack(sheets, shot, under, x, y)
        assert ours[ours[:, 1] > 0] == pytest.approx(plain[plain[:, 1] > 0], abs=TWIN), (x, y)
