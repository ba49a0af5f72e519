"""`cppjax check`."""

from typer import Exit

from cppjax.cli import common


def check(device: common.Device = None) -> None:
    """Run the main methods on a device, and hold them against float64 on the CPU."""
    from cppjax.cli import checkup

    with common.running_on(device):
        print(checkup.heading(), flush=True)
        outcomes = []
        for outcome in checkup.outcomes(checkup.METHODS):
            print(outcome, flush=True)
            outcomes.append(outcome)
    print(f"\n{checkup.verdict(outcomes)}")
    raise Exit(int(not all(outcome.agrees for outcome in outcomes)))
