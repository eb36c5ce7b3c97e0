"""The tags that answers may have, and telling a typo from a tag of the user's own."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from rapidfuzz.distance import OSA

from ppl_pos.corpus.document import NO_VALUE, OLDER_UPOS, UNIVERSAL
from ppl_pos.corpus.sheets import SheetLayout, read_sheet
from ppl_pos.corpus.sources.decoding import read_bytes
from ppl_pos.errors import InputError
from ppl_pos.runs.folder import regular_file, write_file
from ppl_pos.runs.learned.files import TAGS

_MOST_SHOWN = 10


def fault_list(faults: Sequence[str], advice: str) -> str:
    """Join the first faults and the advice into one message, so that one edit can mend them all."""
    more = f"; and {len(faults) - _MOST_SHOWN:,} more" if len(faults) > _MOST_SHOWN else ""
    return f"{'; '.join(faults[:_MOST_SHOWN])}{more}. {advice}"


SKIPPED = "?"
ONLY_UPOS = "only UPOS tags can be guessed"

UPOS = {
    "NOUN": "noun", "PROPN": "proper noun", "VERB": "verb", "ADJ": "adjective", "ADV": "adverb",
    "INTJ": "interjection", "PRON": "pronoun", "DET": "determiner", "AUX": "auxiliary",
    "ADP": "adposition", "NUM": "numeral", "PART": "particle",
    "CCONJ": "coordinating conjunction", "SCONJ": "subordinating conjunction",
    "PUNCT": "punctuation", "SYM": "symbol", "X": "other",
}  # fmt: skip

_TITLES = {
    "tag": ["tags?|labels?", "abbrev.*|codes?", "[ux]?pos|class"],
    "meaning": ["meanings?|descriptions?|definitions?|explanations?", "gloss|(full )?name|notes?"],
}
_LONE_TITLES = ("tag", "tags", "Tag", "Tags")
_JOINED = re.compile(r" |\w[,;][a-z]{3}")  # a tag that may have run into its meaning
_DELIBERATE_USES = 3  # a tag that is used this often is not taken for a typo


def is_answer(tag: str) -> bool:
    return tag not in ("", SKIPPED, NO_VALUE)


def read_tags(path: Path, encoding: str | None) -> dict[str, str]:
    """Read a tag from each row, with its meaning if the row has one."""
    # A tag can be N;SG, so only a header or the file's name shows that such signs part cells.
    layout = SheetLayout(_TITLES, separators="\t;," if path.suffix.lower() == ".csv" else "\t")
    sheet = read_sheet(read_bytes(path), str(path), encoding, layout)
    if sheet.header:
        lines = (line for line in sheet.rows if line > sheet.header_line)
        rows = {line: [sheet.cell(line, column) for column in _TITLES] for line in lines}
    else:
        rows = {line: [*filter(None, cells), ""] for line, cells in sheet.rows.items()}
    for line, cells in rows.items():
        sheet.check_typed(line, cells)
    pairs = [(cells[0], cells[1]) for cells in rows.values() if cells[0]]
    if not sheet.header and len(rows) == 1 and sheet.separator in (",", ";"):  # as in --tags N,V
        pairs = [(tag, "") for cells in rows.values() for tag in cells if tag]
    elif not sheet.header and path.name != TAGS and pairs and pairs[0][0] in _LONE_TITLES:
        del pairs[0]
    return _checked(dict(pairs), str(path))


class Tagset:
    """The tags that answers may have: those of tags.txt, or else UPOS unless most are others."""

    def __init__(self, folder: Path, encoding: str | None) -> None:
        self._path, self._encoding = folder / TAGS, encoding
        self.of_dictionary: list[str] = []  # its tags, which are in use as those of answers are

    def declare(self, tags: Iterable[str], answers: Sequence[tuple[str, str]]) -> None:
        """Save a list of tags, or a mapping to their meanings, unless an answer has another.

        answers: each tag, and where it stands.
        """
        if isinstance(tags, str):
            raise InputError(f"tags must be a list, and not the one string {tags!r}")
        meanings = _checked(dict(tags) if isinstance(tags, Mapping) else dict.fromkeys(tags, ""))
        if faults := [f"{where} has {tag!r}" for tag, where in answers if tag not in meanings]:
            raise InputError(
                fault_list(faults, "The new list of tags lacks those: change them first")
            )
        if joined := [tag for tag in meanings if _JOINED.search(tag) and not meanings[tag]]:
            message = f"{joined[0]!r} is taken for one tag. In a file, a tab comes before a meaning"
            warnings.warn(message, stacklevel=4)
        lines = (f"{tag}\t{' '.join(meaning.split())}".strip() for tag, meaning in meanings.items())
        write_file(self._path, "".join(f"{line}\n" for line in lines))

    def declared(self) -> dict[str, str]:
        return read_tags(self._path, self._encoding) if regular_file(self._path).exists() else {}

    def choices(self, used: Sequence[str]) -> dict[str, str]:
        """Return the tags that the page offers, with their meanings."""
        used = self._with_dictionary(used)
        usual = UPOS if are_universal(used) else {}
        return self.declared() or usual | {tag: "" for tag in used if tag not in usual}

    def guessable(self, used: Sequence[str]) -> list[str]:
        """List the tags that a guess may give, which are none unless the tags are universal.

        An answer's older name for a tag takes the place of the newer one.
        """
        if declared := list(self.declared()):
            return [tag for tag in declared if tag in UNIVERSAL] * are_universal(declared)
        used = self._with_dictionary(used)
        older = {new: old for old, new in OLDER_UPOS.items() if old in used and new not in used}
        return [older.get(tag, tag) for tag in UPOS] * are_universal(used)

    def check(self, answers: Sequence[tuple[str, str]], earlier: Sequence[str] = ()) -> None:
        """Refuse clear typos, and warn of likely ones.

        answers: each tag, and where it stands. earlier: tags that only show what is in use.
        """
        used = self._with_dictionary([*earlier, *(tag for tag, _ in answers)])
        declared = self.declared()
        counts, is_universal = Counter(used), are_universal(used)
        common = [tag for tag, count in counts.items() if count >= _DELIBERATE_USES]
        older = [old for old, new in OLDER_UPOS.items() if old in counts and new not in counts]
        known = list(declared) or ([*UPOS, *older] if is_universal else common)
        faults, doubts = list[str](), dict[str, str]()
        for tag, where in (answer for answer in answers if answer[0] not in known):
            check_spelling(tag, where)
            meant = _resembled(tag, known)
            hint = f", and may be a typo for {meant}" if meant else ""
            if declared:
                faults.append(f"{where}: {tag!r} is not in {self._path}{hint}")
            elif is_universal and meant and len(tag) > 2 and tag not in common:
                faults.append(f"{where}: {tag!r} is not a UPOS tag{hint}")
            elif is_universal or meant:
                what = "not a UPOS tag" if is_universal else "rare"
                doubts.setdefault(tag, f"{where}: {tag!r} is {what}{hint}")
        advice = "If it is meant, list all your tags with --tags"
        if faults:
            raise InputError(fault_list(faults, f"Correct each such tag. {advice}"))
        if doubts:
            advice = f"Each is learned as it stands; only {SKIPPED} skips a token. {advice}"
            warnings.warn(fault_list(list(doubts.values()), advice), stacklevel=4)

    def _with_dictionary(self, used: Sequence[str]) -> list[str]:
        return [*self.of_dictionary * _DELIBERATE_USES, *used]


def are_universal(used: Sequence[str]) -> bool:
    """Tell whether at least half of these tags are universal ones.

    Punctuation does not count, since "." is universal and in many other sets too.
    """
    words = [tag for tag in used if any(map(str.isalpha, tag))]
    return 2 * sum(tag in UNIVERSAL for tag in words) >= len(words)


def _resembled(tag: str, known: Sequence[str]) -> str | None:
    """Return the known tag for which this one may be a typo, if any."""

    def distance(other: str) -> int:
        return OSA.distance(
            *(unicodedata.normalize("NFKC", name).casefold() for name in (tag, other))
        )

    nearest = min(known, key=distance, default=None)
    allowed = 0 if len(tag) < 2 else 1 if len(tag) < 6 else 2
    return nearest if nearest and distance(nearest) <= allowed else None


def check_spelling(tag: str, where: str) -> None:
    if not isinstance(tag, str) or tag != tag.strip() or set(tag) & set("\t\n\r\0"):
        raise InputError(f"{where}: {tag!r} cannot be a tag, which is text on one line")


def _checked(meanings: dict[str, str], where: str = "tags") -> dict[str, str]:
    for tag in meanings:
        check_spelling(tag, where)
        if not is_answer(tag):
            raise InputError(f"{where}: {tag!r} cannot be a tag, as it stands for no answer")
    if not meanings:
        raise InputError(f"{where}: no tag is listed")
    return meanings
