"""The time, memory and accuracy of `segment` on the sentences of a large corpus."""

import argparse
import sys
import tempfile
from pathlib import Path

from processes import measure, write_plain_text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options go to segment.")
    parser.add_argument("corpus", type=Path)
    arguments, options = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as name:
        write_plain_text(arguments.corpus, text := Path(name, "text"))
        command = f'{sys.executable} -m ppl_pos segment text --out run "$@" > words'
        usage = measure(["sh", "-c", command, "sh", *options], Path(name))
        print(f"{usage.output}{text.stat().st_size / 1e6:.1f} MB of text:", end=" ")
        print(f"{usage.seconds:.0f} CPU seconds, {usage.megabytes:,.0f} MB at the peak")


if __name__ == "__main__":
    main()
