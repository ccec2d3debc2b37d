import zipfile

import numpy as np
import pytest

from pisrl_torch.domains.base import Spec
from pisrl_torch.errors import PisrlError
from pisrl_torch.logs import columns, table
from pisrl_torch.logs.reading import read_demos

SPEC = Spec(2, (-1.0,), (2.0,), 10)
VALUES = np.float32([[1.234, -0.25, 0.125], [1250.75, 3e-5, -1], [2, 0.5, 1.75]])
HEADER = "obs_0,obs_1,action_0\n"
ROWS = "1.234,-0.25,0.125\n1250.75,3e-05,-1\n2,0.5,1.75\n"
CLEAN = HEADER + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **names):
        path = tmp_path / "log"
        with path.open("wb") as file:
            if isinstance(content, dict):
                np.savez_compressed(file, **content)
            else:
                file.write(content.encode() if isinstance(content, str) else content)
        return np.hstack(read_demos(path, SPEC, **names))

    return read


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": f"Prüfstand\n{CLEAN}".replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1250", "1.250"),
    "quoted commas": "".join(f'"{line}"\n'.replace(";", '","') for line in GERMAN.splitlines()),
    "both marks": "obs_0;obs_1;action_0\n1,2340;-0.25;0,125\n1250.75;3e-5;-1\n2;0,5;1.75\n",
    "header case": " OBS_0 , Obs 1,Action[0]\n" + ROWS,
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,\n"),
    "title": f'Test "A, rig 3\nsep=,\n\n{CLEAN}',
    "units": f"{HEADER}m,1/s,-\n{ROWS}",
    "joined logs": CLEAN.replace("\n2,", f"\n# second day\n{HEADER}2,"),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "trailing separator": HEADER + ROWS.replace("\n", ",\n"),
    "minus sign": CLEAN.replace(",-", ",\N{MINUS SIGN}"),
    "extra columns": (
        't,action_0,obs_1,obs_0,note\nx,0.125,-0.25,1.234, "a,\nb"\n'
        ',-1,3e-5,1250.75,5" pipe\n2,1.75,0.5,2\n'
    ),
    "npz": {"observations": VALUES[:, :2], "actions": VALUES[:, 2], "rewards": np.zeros(9)},
    "npz by column": dict(zip(("OBS_0", "obs_1", "action_0"), VALUES.T, strict=True)),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_messy_log_gives_what_a_clean_one_does(read, content):
    np.testing.assert_array_equal(read(content), VALUES)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("V,v,u\n" + ROWS, ["V", "v"]),
        (("Höhe,µ,u\n" + ROWS).encode("cp1252"), ["höhe", "µ"]),
        (("высота полёта,скорость,u\n" + ROWS).encode("cp1251"), ["высота полёта", "скорость"]),
        ({"state": VALUES[:, None, :2], "u": VALUES[:, 2]}, ["state"]),
    ],
)
def test_columns_can_be_named(read, content, names):
    np.testing.assert_array_equal(read(content, observations=names, actions=["u"]), VALUES)


WRONG = {
    "row 4, column obs_1 is empty": "title\n" + CLEAN.replace("3e-05", ""),
    "row 5, column obs_0 is empty": CLEAN + ",1,1\n",
    "row 2, column obs_0 holds 'n/a'": f"{HEADER}n/a,n/a,n/a\n{ROWS}",
    "row 4, column obs_0 holds '#DIV/0!'": CLEAN.replace("\n2,", "\n#DIV/0!,"),
    "row 4, column action_0 holds 'NaN'": CLEAN.replace("1.75", "NaN"),
    "row 4, column obs_1 holds '1e99'": CLEAN.replace("0.5", "1e99"),
    "row 5 ends before column action_0": CLEAN + "1,2",
    "row 3 ends before column reward": "obs_0,obs_1,action_0,reward\n1,2,0,4\n1,0,4\n",
    "row 4 has 4 cells": CLEAN.replace("1.75", "1,75"),
    "row 3 has 5 cells": "obs_0,obs_1,action_0,note\n1,2,0,\n1,5,2,0,\n",
    "row 3 cannot be split": CLEAN.replace("-1", '"-1'),
    "'1,250' in row 2, column obs_0 is ambiguous": f'{HEADER}"1,250",3,1\n',
    "'1.250' in row 2, column obs_1 is ambiguous": "obs_0;obs_1;action_0\n3;1.250;1\n",
    "'2.500' in row 4, column obs_0 is ambiguous": GERMAN.replace("\n2;", "\n2.500;"),
    "columns 1 and 4 are both named obs_0": "obs_0,obs_1,action_0,obs_0\n1,2,0,4\n",
    "no column obs_1 among .*'speed'.*demo_observations": CLEAN.replace("obs_1", "speed"),
    "there is a column obs_2": "obs_0,obs_1,obs_2,action_0\n1,2,3,0\n",
    "no rows of data": HEADER,
    "it is empty": "",
    "no NPZ file, nor text": bytes(range(256)),
    "damaged": b"PK\x03\x04 cut short",
    "more than arrays of numbers": {"obs": np.array([{}, {}]), "action": np.zeros(2)},
    "obs has nan in row 1, column 0": {"obs": [[0, 0], [np.nan, 0]], "action": [0, 0]},
    "differ in length": {"obs": np.zeros((3, 2)), "action": np.zeros(2)},
    "comes to 3 columns, but the system needs 2": {"obs": np.zeros((2, 3)), "action": [0, 0]},
}


@pytest.mark.parametrize(("message", "content"), WRONG.items(), ids=WRONG)
def test_a_gap_or_an_ambiguity_is_placed(read, message, content):
    with pytest.raises(PisrlError, match=f"^demos=.*log: .*{message}"):
        read(content)


def test_rows_keep_their_numbers_and_the_mark_holds_across_blocks(read, monkeypatch):
    monkeypatch.setattr(table, "BLOCK_CELLS", 6)
    more = GERMAN.partition("\n")[2]
    np.testing.assert_array_equal(read(GERMAN + more * 3), np.tile(VALUES, (4, 1)))
    with pytest.raises(PisrlError, match="row 9, column obs_0 is ambiguous"):
        read(f"{GERMAN}\n{more}1.500;0;0\n")


def test_actions_beyond_their_bounds_are_clipped_with_a_warning(read):
    with pytest.warns(UserWarning, match="The first is 75 for action 0"):
        assert read(f"{HEADER}0,0,75\n").tolist() == [[0, 0, 2]]


def test_too_large_a_log_is_refused_before_its_values_are_read(read, tmp_path):
    with pytest.raises(PisrlError, match="5,000,001 rows, and the limit is 5,000,000"):
        read(HEADER + "x\n" * (columns.MOST_ROWS + 1))
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(columns.MOST_BYTES + 1)
    with pytest.raises(PisrlError, match="the limit is 1,000,000,000"):
        read_demos(tmp_path / "sparse.csv", SPEC)


def test_a_spreadsheet_or_a_missing_file_is_named_as_such(tmp_path):
    with zipfile.ZipFile(tmp_path / "log.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    for name, message in (("log.xlsx", "Save the log as CSV"), ("log.csv", "no such file")):
        with pytest.raises(PisrlError, match=message):
            read_demos(tmp_path / name, SPEC)
