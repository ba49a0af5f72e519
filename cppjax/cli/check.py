"""`cppjax check`, which tests an installation on its own device. The trials are in `checkup.py`."""

from typer import Exit

from cppjax.cli import common


def check(device: common.Device = None) -> None:
    """Run the main methods on a device, and hold them against float64 on the CPU."""
    from cppjax.cli import checkup

    with common.running_on(device):
        print(checkup.heading(), flush=True)
        done = []
        for trial in checkup.trials(checkup.METHODS):
            print(trial, flush=True)
            done.append(trial)
    print(f"\n{checkup.verdict(done)}")
    raise Exit(int(not all(trial.agrees for trial in done)))
