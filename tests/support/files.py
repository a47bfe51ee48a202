"""Small files, and reading them as logs."""

import io
import zipfile

import numpy as np
import xlsxwriter

from cellgauge.logs.hints import Hints
from cellgauge.logs.reader import read_log

CLEAN = "time_s,current_a,voltage_v,temperature_c\n0,0,4.1,25\n1.5,-2.25,4.05,25.5\n3,-1e-3,4.09,26\n"
ROWS = [[0, 0, 4.1, 25], [1.5, -2.25, 4.05, 25.5], [3, -1e-3, 4.09, 26]]


def read(folder, content, **hints):
    (folder / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_log(folder / "log.csv", Hints(**hints))


def table_of(log):
    return np.column_stack(
        [log.samples.time_s, log.samples.current_a, log.samples.voltage_v, log.samples.temperature_c]
    )


def text_of(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in np.column_stack(columns).tolist())]) + "\n"


def workbook(sheets):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"default_date_format": "yyyy-mm-dd hh:mm:ss"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    return content.getvalue()


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def matlab(variables):
    from scipy.io import savemat

    savemat(content := io.BytesIO(), variables)
    return content.getvalue()
