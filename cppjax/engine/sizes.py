"""Few distinct sizes mean few compilations."""

import math


def padded_length(n: int, multiple: int = 1) -> int:
    """For a CPU, where loops stop at the true length, so that padding is cheap."""
    power = max(64, 1 << (n - 1).bit_length())
    grain = power if power <= 1024 else power // 4 if power <= 2**16 else power // 16
    return math.ceil(math.ceil(n / grain) * grain / multiple) * multiple


def rounded_up(size: int, an_octave: int) -> int:
    """The next of some sizes, of which there are `an_octave` evenly spaced from each power of two to the next."""
    grain = max((1 << size.bit_length() - 1) // an_octave, 1)
    return math.ceil(size / grain) * grain


def snug_length(n: int, multiple: int = 1, an_octave: int = 4) -> int:
    """For a loop that works on all of its padding, as on an accelerator. By default it adds under a quarter, or 16."""
    return math.ceil(rounded_up(16 * math.ceil(n / 16), an_octave) / multiple) * multiple


def padded_count(rows: int) -> int:
    """The series in a launch on an accelerator. Their cost is only linear, so it adds up to a half."""
    return rounded_up(rows, 2)
