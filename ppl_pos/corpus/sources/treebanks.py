"""Universal Dependencies treebanks by name, as in `ud:en_ewt`, from one release."""

import gzip
import os
import re
import shutil
import tarfile
import zlib
from http.client import HTTPException
from importlib.resources import files
from pathlib import Path, PurePosixPath
from typing import IO
from urllib.error import HTTPError
from urllib.request import urlopen

from ppl_pos.errors import InputError
from ppl_pos.runtime.files import cache_folder, replacing

PREFIX = "ud:"
RELEASE = "2.15"

_SERVER = "https://github.com/UniversalDependencies"
_NAME = re.compile(r"ud:([a-z]+)_([a-z0-9]+)(?::(train|dev|test))?")
# languages.txt has today's names. These repositories had another in the release, which GitHub
# still answers to; a mirror may know either.
_RENAMED = {
    "cs_pdt": ("Czech-PDT", "Czech-PDTC"),
    "egy_ujaen": ("Egyptian-UJaen", "Egyptian-PC"),
    "gsw_uzh": ("Swiss_German-UZH", "Alemannic-UZH"),
    "kmr_mg": ("Kurmanji-MG", "Northern_Kurdish-Kurmanji"),
    "nhi_itml": ("Western_Sierra_Puebla_Nahuatl-ITML", "Western_Sierra_Puebla_Nahuatl-MesoTree"),
}
_SPLITS = ("train", "dev", "test")
_TIMEOUT_SECONDS = 30
_DAMAGE = (tarfile.TarError, EOFError, zlib.error, OSError)


def files_of(name: str) -> list[tuple[str, bytes]]:
    """List the name and content of each CoNLL-U file: train, dev and test, or the split named."""
    match, languages = _NAME.fullmatch(name.lower()), _languages()
    if not match or match[1] not in languages:
        raise InputError(
            f"{name} is no treebank: write ud:LANGUAGE_TREEBANK or ud:LANGUAGE_TREEBANK:SPLIT, "
            "with the codes of its files, as in ud:en_ewt or ud:sv_talbanken:dev"
        )
    language, treebank, split = match.groups()
    # GitHub ignores the case of a repository's name.
    repositories = _RENAMED.get(f"{language}_{treebank}", [f"{languages[language]}-{treebank}"])
    server = os.getenv("PPL_POS_UD_URL", _SERVER)
    urls = [f"{server}/UD_{repo}/archive/refs/tags/r{RELEASE}.tar.gz" for repo in repositories]
    archive = cache_folder() / f"ud-{RELEASE}" / f"{language}_{treebank}.tar.gz"
    if not archive.exists() and not any(_download(url, archive) for url in urls):
        raise InputError(f"release {RELEASE} has no such treebank: {urls[0]} is not found")
    try:
        with archive.open("rb") as file:
            splits = _unpack(file)
    except _DAMAGE as error:
        raise InputError(f"{archive} is damaged ({error}): delete it, and try again") from None
    if split and not splits[split]:
        present = " and ".join(part for part in _SPLITS if splits[part])
        raise InputError(f"{name} does not exist: this treebank has only {present}")
    return [file for part in _SPLITS if split in (None, part) for file in sorted(splits[part])]


def _languages() -> dict[str, str]:
    return dict(map(str.split, (files(__package__) / "languages.txt").read_text().splitlines()))


def _download(url: str, archive: Path) -> bool:
    """Fetch an archive, and tell whether it was found. Only a whole one reaches the cache."""
    try:
        archive.parent.mkdir(parents=True, exist_ok=True)
        with urlopen(url, timeout=_TIMEOUT_SECONDS) as answer, replacing(archive) as file:
            shutil.copyfileobj(answer, file)
            file.seek(0)
            _unpack(file)
    except (*_DAMAGE, HTTPException, ValueError) as error:
        if isinstance(error, HTTPError) and error.code == 404:
            return False
        raise InputError(
            f"cannot download the treebank ({getattr(error, 'reason', error)}). Fetch {url} by "
            f"hand, and save it as {archive}"
        ) from None
    return True


def _unpack(file: IO[bytes]) -> dict[str, list[tuple[str, bytes]]]:
    """Read the CoNLL-U files of each split from an archive. Nothing is extracted to disk."""
    splits: dict[str, list[tuple[str, bytes]]] = {split: [] for split in _SPLITS}
    with gzip.open(file) as unzipped, tarfile.open(fileobj=unzipped, mode="r:") as tar:
        for member in tar:
            path = PurePosixPath(member.name)
            match = re.search(r"-ud-(train|dev|test).*\.conllu$", path.name)
            if match and len(path.parts) <= 2 and (content := tar.extractfile(member)):
                splits[match[1]].append((path.name, content.read()))
        unzipped.read()  # gzip checks its sum at the very end
    if not any(splits.values()):
        raise tarfile.ReadError("it holds no CoNLL-U files")
    return splits
