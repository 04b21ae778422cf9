"""A data frame as the bytes of each format that a library can write."""

import bz2
import gzip
import io
import lzma
import tempfile
import zipfile
from functools import partial
from pathlib import Path

import pandas as pd
import pyreadstat
import rdata
import xlwt


def saved(write):
    with tempfile.TemporaryDirectory() as folder:
        write(path := str(Path(folder) / "file.xlsx"))
        return Path(path).read_bytes()


def zipped(**files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, each in files.items():
            archive.writestr(name, each)
    return content.getvalue()


def text(frame, encoding="utf-8", **options):
    return frame.to_csv(index=False, **options).encode(encoding)


def by_pandas(method, frame, **options):
    getattr(frame, method)(content := io.BytesIO(), **options)
    return content.getvalue()


def by_readstat(suffix, frame, **options):
    return saved(lambda path: getattr(pyreadstat, f"write_{suffix}")(frame, path, **options))


def xls(frame, change=lambda sheet: None):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data", cell_overwrite_ok=True)
    for row, cells in enumerate([list(frame.columns), *frame.astype(object).to_numpy()]):
        for column, cell in enumerate(cells):
            if not pd.isna(cell):
                sheet.write(row, column, cell)
    change(sheet)
    return saved(book.save)


def for_r(frame):
    return frame.astype({name: object for name in frame if frame[name].dtype == "str"})


WRITERS = {
    "csv": text,
    "semicolons": partial(text, sep=";", decimal=",", encoding="utf-8-sig", lineterminator="\r\n"),
    "tabs": partial(text, sep="\t", encoding="utf-16", na_rep="NA"),
    "quoted": partial(text, quoting=1),
    "gzip": lambda frame: gzip.compress(text(frame)),
    "bzip2": lambda frame: bz2.compress(text(frame)),
    "xz": lambda frame: lzma.compress(text(frame)),
    "zip": lambda frame: zipped(data=text(frame), README=b"About the data"),
    "xlsx": partial(by_pandas, "to_excel", index=False, engine="openpyxl"),
    "ods": partial(by_pandas, "to_excel", index=False, engine="odf"),
    "xls": xls,
    "parquet": partial(by_pandas, "to_parquet"),
    "feather": partial(by_pandas, "to_feather"),
    "dta 114": partial(by_pandas, "to_stata", write_index=False, version=114),
    "dta 118": partial(by_pandas, "to_stata", write_index=False, version=118),
    "dta by readstat": partial(by_readstat, "dta"),
    "xpt 5": partial(by_readstat, "xport", file_format_version=5),
    "xpt 8": partial(by_readstat, "xport", file_format_version=8),
    "sav": partial(by_readstat, "sav"),
    "zsav": partial(by_readstat, "sav", compress=True),
    "por": partial(by_readstat, "por"),
    "rds": lambda frame: saved(lambda path: rdata.write_rds(path, for_r(frame))),
    "rda": lambda frame: saved(lambda path: rdata.write_rda(path, {"trial": for_r(frame)}, compression="xz")),
}
