"""Telling what a path holds from its first bytes, whatever its name."""

import zipfile
from pathlib import Path

TABLES = ("text", "xlsx", "parquet")
_OLD_SPREADSHEET = "is a spreadsheet, but not an xlsx file. Save it as xlsx or CSV."
_KINDS = {b"\x93NUMPY": "npy", b"\x80": "pickle", b"PAR1": "parquet"}
_REFUSED = {
    (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"II*\0", b"MM\0*"): "is one image. Give its folder.",
    (b"\x1f\x8b",): "is compressed. Unpack it with gunzip.",
    (b"\xd0\xcf\x11\xe0",): _OLD_SPREADSHEET,
}


def _kind_of_archive(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except Exception as error:  # Damage surfaces as nearly any kind of exception.
        raise ValueError(f"{path} is damaged ({type(error).__name__}). Save it again.") from error
    if "xl/workbook.xml" in names:
        return "xlsx"
    if any(name.endswith("data.pkl") for name in names):
        return "pickle"
    if all(name.endswith(".npy") for name in names):
        return "npz"
    verdict = _OLD_SPREADSHEET if "content.xml" in names else "is an archive. Unpack it."
    raise ValueError(f"{path} {verdict}")


def kind_of(path: Path) -> str:
    """`"folder"`, `"npy"`, `"npz"`, `"pickle"`, or one of `TABLES`."""
    if path.is_dir():
        return "folder"
    if not path.exists():
        raise FileNotFoundError(
            f"{path} does not exist. Give a table, a file of numbers or a folder of images."
        )
    with path.open("rb") as file:
        head = file.read(8)
    for marks, verdict in _REFUSED.items():
        if head.startswith(marks):
            raise ValueError(f"{path} {verdict}")
    if head.startswith(b"PK\x03\x04"):
        return _kind_of_archive(path)
    if head.startswith(b"PAR1") and head.decode("latin-1").isprintable():
        return "text"  # It is a text file whose first column has such a name.
    return next((kind for mark, kind in _KINDS.items() if head.startswith(mark)), "text")
