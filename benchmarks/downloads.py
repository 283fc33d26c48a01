"""Public data files: downloaded from a pinned address, checked against their sha256, and cached."""

import os
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import pooch


class UnavailableError(Exception):
    """A file is neither in the cache nor to be had from its address."""


class Source(NamedTuple):
    url: str
    sha256: str
    name: str
    """The file's name in the cache."""


def github(repository: str, commit: str, path: str, sha256: str) -> Source:
    url = f"https://raw.githubusercontent.com/{repository}/{commit}/{quote(path)}"
    return Source(url, sha256, f"{sha256[:12]}-{Path(path).name}")


def cache_folder() -> Path:
    return Path(os.environ.get("SSMJAX_DATA") or pooch.os_cache("ssmjax"))


def fetch(source: Source) -> Path:
    """The file's place in the cache. With `SSMJAX_OFFLINE` set, nothing is downloaded."""

    def download(url: str, output: str, *_: object) -> None:
        if os.environ.get("SSMJAX_OFFLINE"):
            raise OSError("SSMJAX_OFFLINE is set")
        pooch.HTTPDownloader(timeout=30)(url, output, None)

    folder = cache_folder()
    pooch.get_logger().setLevel("WARNING")
    try:
        return Path(
            pooch.retrieve(source.url, f"sha256:{source.sha256}", source.name, folder, downloader=download)
        )
    except (OSError, ValueError) as error:
        cause = "its sha256 differs" if "SHA256" in str(error) else type(error).__name__
        raise UnavailableError(
            f"could not get the data ({cause}). Save {source.url} as {folder / source.name} and run again."
        ) from error
