"""Users' words in a figure: never read as mathematics, and in a font that has their script."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from matplotlib import font_manager, ft2font
from matplotlib.figure import Figure
from matplotlib.text import Text

from ppl_pos.runtime.display import printable


def set_fonts(figure: Figure) -> None:
    """Make every label plain text, in fonts that have its characters.

    The settings go on each label, since the figure is drawn later and under the caller's settings.
    """
    labels = [label for label in figure.findobj(Text) if label.get_text()]
    for label in labels:
        label.set(text=printable(label.get_text()), parse_math=False, usetex=False)
    fallbacks = _fallbacks(frozenset("".join(label.get_text() for label in labels)))
    for label in labels:
        label.set_fontfamily([*label.get_fontfamily(), *fallbacks])


def _fallbacks(characters: frozenset[str]) -> list[str]:
    """Name installed fonts that have the characters which the usual font lacks."""
    usual = font_manager.findfont(font_manager.FontProperties())
    missing, names = {c for c in characters if ord(c) not in _code_points(usual)}, []
    for name, path in _installed_fonts() if missing else ():
        if found := {c for c in missing if ord(c) in _code_points(path)}:
            missing -= found
            names.append(name)
        if not missing:
            break
    if missing:
        sample = "".join(sorted(missing)[:5])
        warnings.warn(f"no installed font has {sample!r}: install the Noto fonts", stacklevel=5)
    return names


def _installed_fonts() -> Iterator[tuple[str, str]]:
    manager = font_manager.fontManager
    # Matplotlib's list of fonts is made once, and misses those that were installed since.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    names = {font.name for font in manager.ttflist if "Last Resort" not in font.name}
    for name in sorted(names, key=lambda name: ("Sans" not in name, "Mono" in name, name)):
        with suppress(ValueError):
            properties = font_manager.FontProperties(family=[name])
            yield name, manager.findfont(properties, fallback_to_default=False)


@cache
def _code_points(path: str) -> frozenset[int]:
    try:
        return frozenset(ft2font.FT2Font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()
