"""The entry point of the command `ppl-pos`, and of `python -m ppl_pos`."""

from ppl_pos.runtime.stopping import stop_on_signals


def main() -> None:
    stop_on_signals()  # before the slow imports
    from ppl_pos.cli import commands

    commands.main()


if __name__ == "__main__":
    main()
