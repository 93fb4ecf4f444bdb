"""Write a table as a Word or an Excel file. Every name and every cell is stored as text, never as a formula."""

import io
from typing import Any

import pandas as pd

from jaxpanel.results.formats import Table, one_line


def _grid(table: Table) -> tuple[list[list[str]], list[int]]:
    """Return the rows as they are shown, and the numbers of those that end a section."""
    sections = table.rendered(str, lambda value, stars: value + "*" * stars)
    above = [cell for heading, span in table.groups for cell in (one_line(heading), *[""] * (span - 1))]
    sections[0] = [above] * bool(above) + sections[0]
    ends = pd.Series(list(map(len, sections))).cumsum() - 1
    return [row for section in sections for row in section], ends.tolist()


def _spans(table: Table) -> list[tuple[int, int]]:
    """Return the first and the last column under each heading of a group."""
    ends = pd.Series([span for _, span in table.groups], dtype=int).cumsum()
    return [(end - span, end - 1) for end, (_, span) in zip(ends.tolist(), table.groups, strict=True) if span > 1]


def as_word(table: Table) -> bytes:
    """Return a document with the table, ruled above, below and between its sections."""
    import docx
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn
    from docx.shared import Pt

    def rule(cell: Any, sides: list[str]) -> None:
        borders = OxmlElement("w:tcBorders")
        for side in sides:
            borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))
        cell._tc.get_or_add_tcPr().append(borders)  # python-docx has no public way to rule a cell.

    document, (rows, ends) = docx.Document(), _grid(table)
    document.core_properties.author = document.core_properties.comments = ""
    if table.caption:
        document.add_paragraph(one_line(table.caption), style="Caption")
    grid = document.add_table(len(rows), len(rows[0]))
    for first, last in _spans(table):
        grid.cell(0, first).merge(grid.cell(0, last))
    for number, (row, words) in enumerate(zip(grid.rows, rows, strict=True)):
        for column, (cell, word) in enumerate(zip(row.cells, words, strict=True)):
            if number == 0 and any(first < column <= last for first, last in _spans(table)):
                continue
            paragraph = cell.paragraphs[0]
            paragraph.add_run(word).font.size = Pt(10)
            paragraph.paragraph_format.space_after = Pt(0)
            paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER if column else WD_ALIGN_PARAGRAPH.LEFT
            rule(cell, ["top"] * (number == 0) + ["bottom"] * (number in ends))
    for note in table.notes:
        document.add_paragraph().add_run(one_line(note)).font.size = Pt(9)
    document.save(output := io.BytesIO())
    return output.getvalue()


def as_excel(table: Table, numbers: list[list[Any]]) -> bytes:
    """Return a workbook with the table as it is shown on one sheet, and its unrounded numbers on another."""
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Border, Side
    from openpyxl.utils import get_column_letter

    def fill(sheet: Any, rows: list[list[Any]], measured: list[list[Any]]) -> None:
        for number, row in enumerate(rows, 1):
            for column, value in enumerate(row, 1):
                cell = sheet.cell(
                    number,
                    column,
                    one_line(value) or None if isinstance(value, str) else None if pd.isna(value) else value,
                )
                if isinstance(cell.value, str):
                    cell.data_type, cell.number_format, cell.quotePrefix = "s", "@", True
        for column, cells in enumerate(zip(*measured, strict=True), 1):
            sheet.column_dimensions[get_column_letter(column)].width = min(max(len(str(x)) for x in cells) + 3, 40)

    book, (rows, ends), top = Workbook(), _grid(table), int(bool(table.caption))
    sheet, line = book.active, Side("thin")
    sheet.title, book.properties.creator = "Table", None
    fill(sheet, [[table.caption]] * top + rows + [[note] for note in table.notes], rows)
    for number, row in enumerate(sheet.iter_rows(top + 1, top + len(rows), 1, len(rows[0]))):
        for cell in row:
            cell.alignment = Alignment("center" if cell.column > 1 else "left")
            cell.border = Border(top=line if number == 0 else None, bottom=line if number in ends else None)
    for first, last in _spans(table):
        sheet.merge_cells(start_row=top + 1, end_row=top + 1, start_column=first + 1, end_column=last + 1)
    fill(book.create_sheet("Numbers"), numbers, numbers)
    book.save(output := io.BytesIO())
    return output.getvalue()
