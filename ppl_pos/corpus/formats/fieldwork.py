"""The formats of field linguists' tools."""

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.elan import looks_like_elan, parse_elan, write_elan
from ppl_pos.corpus.formats.flex import looks_like_flex, parse_flex, write_flex
from ppl_pos.corpus.formats.sample import Format, Sample
from ppl_pos.corpus.formats.toolbox import looks_like_toolbox, parse_toolbox, write_toolbox

FORMATS = {
    "elan": Format(
        "ELAN tiers", parse_elan, looks_like_elan, names=("TIER", "TAGS"), write_tags=write_elan
    ),
    "flex": Format(
        "FLEx text", parse_flex, looks_like_flex, names=("LANGUAGE", "TAGS"), write_tags=write_flex
    ),
    "toolbox": Format(
        "Toolbox text",
        parse_toolbox,
        looks_like_toolbox,
        names=("MARKER", "TAGS"),
        write_tags=write_toolbox,
    ),
}


def parse_as_xml(text: str, source: str, element: str, tags: str) -> Document | None:
    """Read a file of ELAN or FLEx by its own rules, if `--format xml` asks for just its text."""
    name, _, tier = element.partition("@")
    if name.lower() in ("", "annotation_value") and looks_like_elan(Sample(text)):
        return parse_elan(text, source, tier, tags)
    if not element and looks_like_flex(Sample(text)):
        return parse_flex(text, source, tags=tags)
    return None
