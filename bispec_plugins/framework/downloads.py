"""Downloads that show their progress, try again, and go on where they were cut off."""

import contextlib
import hashlib
import time
from pathlib import Path

from bispec_plugins.errors import InputError
from bispec_plugins.framework.progress import ProgressBar

_TIMEOUT_SECONDS, _PAUSE_SECONDS, _ATTEMPTS = 15, 1, 3
_CHUNK = 1_000_000
_PARTIAL, _PAST_THE_END = 206, 416
"""HTTP's answers to a request for the rest of a file."""


def fetch(address: str, path: Path, start: bytes, sha256: str | None, where: str) -> None:
    """Download a file that begins with `start` and has this hash. No other is kept.

    What has arrived waits in PATH.part, from which the next call goes on. `where` says how else to
    get the file.
    """
    import requests

    part = path.with_name(path.name + ".part")
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            _receive(address, part, start)
            break
        except OSError as error:  # the errors of requests are among these
            status = getattr(getattr(error, "response", None), "status_code", 500)
            is_passing = status >= 500 and isinstance(error, requests.RequestException)
            if attempt == _ATTEMPTS or not is_passing:
                is_answer = isinstance(error, requests.HTTPError)
                cause = type(error).__name__ + f" {status}" * is_answer
                raise InputError(
                    f"Cannot download {address} into {path.parent} ({cause}). {where}"
                ) from error
            time.sleep(_PAUSE_SECONDS * attempt)
    with part.open("rb") as file:
        is_right_kind = file.read(len(start)) == start
    if is_right_kind and (sha256 is None or sha256 == sha256_of(part)):
        part.replace(path)
        return
    part.unlink()
    failure = f"{address} answered with something else, such as a network's login page"
    if is_right_kind:
        failure = f"The file at {address} has changed: its hash is not that of the known release"
    raise InputError(f"{failure}, so it was not kept. {where}")


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _receive(address: str, part: Path, start: bytes) -> None:
    import requests

    held = part.stat().st_size if part.exists() else 0
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={held}-"} if held else {})
    with requests.get(address, headers=headers, stream=True, timeout=_TIMEOUT_SECONDS) as answer:
        if answer.status_code == _PAST_THE_END and held:
            if answer.headers.get("content-range") == f"bytes */{held}":
                return None
            part.unlink()
            return _receive(address, part, start)
        answer.raise_for_status()
        held *= answer.status_code == _PARTIAL  # a server may send the whole file instead
        total = held + int(answer.headers.get("content-length", 0))
        bar = ProgressBar(f"{part.stem}, MB", total // _CHUNK + 1, held // _CHUNK)
        with contextlib.closing(bar), part.open("ab" if held else "wb") as file:
            for chunk in answer.iter_content(_CHUNK):
                file.write(chunk)
                if file.tell() == len(chunk) and not chunk.startswith(start):
                    break
                bar.advance()
    return None
