"""Few distinct sizes mean few compilations."""

import math


def padded_length(n: int, multiple: int = 1) -> int:
    """For a CPU, where loops stop at the true length, so that padding is cheap."""
    power = max(64, 1 << (n - 1).bit_length())
    grain = power if power <= 1024 else power // 4 if power <= 2**16 else power // 16
    return math.ceil(math.ceil(n / grain) * grain / multiple) * multiple


def rounded_up(size: int) -> int:
    """For an accelerator, which works on all the padding: at most a sixteenth more."""
    grain = 1 << max(size.bit_length() - 5, 0)
    return math.ceil(size / grain) * grain
