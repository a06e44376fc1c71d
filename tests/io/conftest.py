import openpyxl
import pytest


@pytest.fixture
def save(tmp_path):
    """Write text, bytes or the rows of a worksheet to a file, and give its path."""

    def write(content, name="table.csv", edit=None):
        path = tmp_path / name
        if isinstance(content, list):
            book = openpyxl.Workbook()
            for row in content:
                book.active.append(row)
            if edit:
                edit(book)
            book.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write
