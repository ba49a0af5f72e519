"""`cppjax check`."""

from typer import Exit

from cppjax.cli import common


def check(device: common.Device = None) -> None:
    """Run the main methods on a device, and hold them against float64 on the CPU."""
    from cppjax.cli import checkup

    with common.running_on(device):
        print(checkup.versions(), flush=True)
        outcomes = checkup.run()
    print(checkup.report(outcomes))
    raise Exit(int(not all(outcome.agrees for outcome in outcomes)))
