"""Small files that stand for vast ones. Each is read by a process that has too little memory to unpack it."""

import resource
import zipfile

import pyarrow
import pytest
from pyarrow import parquet

from tests.faults import plant
from tests.processes import cli, in_process, lines
from zakai_stream import ConfigError, parse_config

ROWS = "".join(f'<row r="{at}"><c r="A{at}"><v>{at}</v></c><c r="B{at}"><v>1.5</v></c></row>' for at in range(1, 21))
PARTS = {
    "_rels/.rels": '<Relationships><Relationship Id="r" Target="xl/workbook.xml" Type="http://schemas.openxmlformats.'
    'org/officeDocument/2006/relationships/officeDocument"/></Relationships>',
    "xl/workbook.xml": '<workbook xmlns:r="r"><sheets><sheet name="a" sheetId="1" r:id="s"/></sheets></workbook>',
    "xl/_rels/workbook.xml.rels": '<Relationships><Relationship Id="s" Target="worksheets/a.xml" Type="http://schemas.'
    'openxmlformats.org/officeDocument/2006/relationships/worksheet"/></Relationships>',
}


def workbook(path, more="", text="x"):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book:
        for name, content in PARTS.items():
            book.writestr(name, content)
        book.writestr("xl/sharedStrings.xml", f"<sst><si><t>{text}</t></si></sst>")
        book.writestr("xl/worksheets/a.xml", f"<worksheet><sheetData>{ROWS}{more}</sheetData></worksheet>")


def repeated_in_parquet(path):
    notes = pyarrow.DictionaryArray.from_arrays([0] * 9000, ["x" * 10**6])
    parquet.write_table(pyarrow.table({"t": range(9000), "y": [1] * 9000, "note": notes}), path, compression="zstd")


def within_four_gibibytes():
    resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))


BOMBS = {
    "far cell": lambda path: workbook(path, '<row r="1000000"><c r="CA1000000"><v>1</v></c></row>'),
    "shared string": lambda path: workbook(path, '<row><c t="s"><v>0</v></c></row>' * 50_000, "x" * 10**6),
    "parquet": repeated_in_parquet,
}


@pytest.mark.parametrize("name", BOMBS)
def test_a_table_that_would_fill_the_memory_is_refused(tmp_path, name):
    (config := tmp_path / "c.toml").write_text(plant())
    BOMBS[name](path := tmp_path / "table")
    assert path.stat().st_size < 50_000
    assert "MiB of memory" in cli("replay", config, path, status=2, preexec_fn=within_four_gibibytes).stderr


def test_the_same_workbook_without_its_far_cell_is_read(tmp_path):
    (config := tmp_path / "c.toml").write_text(plant())
    workbook(path := tmp_path / "table")
    assert [item["observed"]["y"]["mean"] for item in lines(in_process("replay", config, path).stdout)] == [1.5] * 20


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "x = {{ {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", "1", '"a.#" ', " 'b'"])
def test_a_key_of_very_many_parts_is_refused(form, part):
    with pytest.raises(ConfigError, match="line 2: a key has 3,000 parts, and the limit is 16"):
        parse_config('y = """ " """\n' + form.format(".".join([part] * 3000)))


def test_dots_in_comments_and_texts_are_no_keys_but_tables_are_counted():
    dots = ".".join("a" * 40)
    assert parse_config(f"# {dots}\n" + plant(stream=f"time = '{dots}'\nvalue = '''\n{dots}'''")).stream().reading.time
    with pytest.raises(ConfigError, match="300,000 tables"):
        parse_config("".join(f"k{at}{'.a' * 15} = 1\n" for at in range(21_000)))
