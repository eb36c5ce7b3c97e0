"""The formats of field linguists' tools."""

from ppl_pos.corpus.formats.sample import Format
from ppl_pos.corpus.formats.toolbox import looks_like_toolbox, parse_toolbox

FORMATS = {
    "toolbox": Format("Toolbox text", parse_toolbox, looks_like_toolbox, names=("MARKER", "TAGS")),
}
