import bz2
import gzip
import io
import zipfile

import h5py
import numpy as np
import polars as pl
import pytest
import xlsxwriter
from scipy.io import savemat

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Spec
from pisrl_torch.plants.logs import columns, text
from pisrl_torch.plants.logs.reading import read_demos

SPEC = Spec(2, (-1.0,), (2.0,), 10)
VALUES = np.float32([[1.234, -0.25, 0.125], [1250.75, 3e-5, -1], [2, 0.5, 1.75]])
HEADER = "obs_0,obs_1,action_0\n"
ROWS = "1.234,-0.25,0.125\n1250.75,3e-05,-1\n2,0.5,1.75\n"
CLEAN = HEADER + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
NAMED = {"observations": ["x", "v"], "actions": ["u"]}
BY_NAME = dict(zip("xvu", VALUES.T, strict=True))
CELLS = [["x", "v", "u"], *VALUES.tolist()]

pytestmark = pytest.mark.filterwarnings("error:demos")


def saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def workbook(**sheets):
    def write(file):
        with xlsxwriter.Workbook(file) as book:
            for name, rows in sheets.items():
                sheet = book.add_worksheet(name)
                for number, row in enumerate(rows):
                    sheet.write_row(number, 0, row)

    return saved(write)


def parquet(columns):
    return saved(pl.DataFrame(columns).write_parquet)


def mat(variables, **options):
    return saved(lambda file: savemat(file, variables, **options))


def hdf5(arrays, as_matlab=False):
    """MATLAB 7.3 puts a text before the HDF5, and stores each matrix transposed."""

    def write(file):
        with h5py.File(file, "w", userblock_size=512 * as_matlab) as content:
            for name, array in arrays.items():
                content[name] = np.atleast_2d(array).T if as_matlab else array
        file.seek(0)
        file.write(b"MATLAB 7.3 MAT-file" * as_matlab)

    return saved(write)


def zipped(**members):
    def write(file):
        with zipfile.ZipFile(file, "w") as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return saved(write)


@pytest.fixture
def load(tmp_path):
    def load(content, **names):
        path = tmp_path / "log"
        with path.open("wb") as file:
            if isinstance(content, dict):
                np.savez_compressed(file, **content)
            else:
                file.write(content.encode() if isinstance(content, str) else content)
        return read_demos(path, SPEC, **names)

    return load


@pytest.fixture
def read(load):
    return lambda content, **names: np.hstack(load(content, **names)[:2])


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
    "a unit of one": f"{HEADER}1,1,N\n{ROWS}",
    "only other units": "t,"
    + f"{HEADER}s,1,1,1\n{ROWS}".replace("\n1", "\n0,1").replace("\n2", "\n0,2"),
    "units in the header": "obs_0 [m],obs_1 (kg/(m s)),action_0 / N\n" + ROWS,
    "units between spaces": "obs_0 [m] obs_1 (m / s) action_0 \n" + ROWS.replace(",", " "),
    "no notes at all": HEADER.replace("\n", ",Comment\n") + ROWS,
    "modes": "mode,"
    + HEADER
    + "".join(map("{},{}\n".format, ("auto", "max", "min"), ROWS.split())),
    "gzip": gzip.compress(GERMAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zip": zipped(log=CLEAN),
    "parquet of lists": parquet({"obs": VALUES[:, :2].tolist(), "action": VALUES[:, 2]}),
    "mat of matrices": mat({"obs": VALUES[:, :2], "action": VALUES[:, 2:]}, do_compression=True),
    "mat on its side": mat({"obs": VALUES[:, :2].T, "action": VALUES[:, 2]}),
    "mat 7.3": hdf5({"obs": VALUES[:, :2], "action": VALUES[:, 2]}, as_matlab=True),
    "hdf5": hdf5({"observations": VALUES[:, :2], "actions": VALUES[:, 2]}),
    "joined logs": CLEAN.replace("\n2,", f"\n# second day\n{HEADER}2,"),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "trailing separator": HEADER + ROWS.replace("\n", ",\n"),
    "full width": CLEAN.replace("50.", "\uff15\uff10\uff0e"),
    "minus sign": CLEAN.replace(",-", ",\N{MINUS SIGN}"),
    "extra columns": (
        't,action_0,obs_1,obs_0,note\nx,0.125,-0.25,1.234, "a,\nb"\n'
        ',-1,3e-5,1250.75,5" pipe\n2,1.75,0.5,2\n'
    ),
    "npz": {"observations": VALUES[:, :2], "actions": VALUES[:, 2], "other": np.zeros(9)},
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


OTHER_FORMATS = {
    "xlsx": workbook(About=[["Rig 3"]], Empty=[], Data=[["Monday\nnight"], [], *CELLS]),
    "xlsx with text": workbook(Data=[CELLS[0], [1.234, "-0,25", " 0.125"], *CELLS[2:]]),
    "parquet": parquet({"when": ["a", None, "c"]} | BY_NAME),
    "parquet in gzip": gzip.compress(parquet(BY_NAME)),
    "mat": mat(BY_NAME | {"rig": "three"}),
    "mat struct": mat({"log": BY_NAME}, oned_as="column"),
    "mat 7.3 struct": hdf5({f"log/{name}": it for name, it in BY_NAME.items()}, as_matlab=True),
}


@pytest.mark.parametrize("content", OTHER_FORMATS.values(), ids=OTHER_FORMATS)
def test_other_formats_give_the_same(read, content):
    np.testing.assert_array_equal(read(content, **NAMED), VALUES)


POSITIONS = {
    "commas": ROWS,
    "decimal commas": GERMAN.partition("\n")[2],
    "spaces and decimal commas": GERMAN.partition("\n")[2].replace(";", " "),
    "title": f"Rig three\n\n{ROWS}".encode("utf-16"),
    "a header all the same": CLEAN,
    "pandas": "0,1,2\n" + ROWS,
    "xlsx": workbook(Data=CELLS[1:]),
    "parquet": parquet(BY_NAME),
    "mat": mat({"data": VALUES}),
    "npy": saved(lambda file: np.save(file, VALUES)),
}


@pytest.mark.parametrize("content", POSITIONS.values(), ids=POSITIONS)
def test_columns_can_be_given_by_position(read, content):
    np.testing.assert_array_equal(
        read(content, observations=[1, 0], actions=[2]), VALUES[:, [1, 0, 2]]
    )


def test_numbers_in_a_header_are_names_and_in_the_data_are_not(read):
    names = {"observations": [101, 7], "actions": [3]}
    np.testing.assert_array_equal(read("101,7,3,note\n" + ROWS, **names), VALUES)
    rows = read("2,1,0\n5,5,1\n0,1,2\n", observations=[0, 1], actions=[2])
    assert rows.tolist() == [[2, 1, 0], [5, 5, 1], [0, 1, 2]]
    with pytest.raises(PisrlError, match=r"no column 3 .* counted from 0"):
        read(ROWS, observations=[1, 2], actions=[3])


def test_true_and_false_are_one_and_zero(read):
    switches = {"x": [True, False], "v": [False, False], "u": [True, True]}
    for content in (
        "x,v,u\nTrue,FALSE,on\nfalse,Off,TRUE\n",
        workbook(Data=[list(switches), *zip(*switches.values(), strict=True)]),
        parquet(switches),
    ):
        assert read(content, **NAMED).tolist() == [[1, 0, 1], [0, 0, 1]]


TIMED = "t," + HEADER + "".join(f"{t},{row}\n" for t, row in enumerate(ROWS.split()))
TOTALS = {
    "total": TIMED + "Total,1253.984,0.25,0.875\n",
    "subtotal": TIMED.replace("\n2,", "\nRun 1 total,1252,-0.25,-0.875\n2,"),
    "statistics": TIMED + "\nMin,1.234,-0.25,-1\nMax,1250.75,0.5,1.75\n",
    "another language": TIMED + "Yhteensä,1,1,1\n",
    "in a wanted column": CLEAN + "Sum:,0.25,0.875\n",
    "no label": CLEAN + "1254,0.25,0.875\n",
    "sum and mean": CLEAN + "1254,0.25,0.875\n417.99,0.0833,0.2917\n",
    "arrays": {"obs": [*VALUES[:, :2], VALUES[:, :2].sum(0)], "action": [*VALUES[:, 2], 0.875]},
}


@pytest.mark.parametrize("content", TOTALS.values(), ids=TOTALS)
def test_totals_are_left_out_and_named(read, content):
    with pytest.warns(UserWarning, match="left out"):
        np.testing.assert_array_equal(read(content), VALUES)


def test_numbers_under_no_name_are_remarked(read):
    with pytest.warns(UserWarning, match="last column holds numbers but has no name"):
        read(HEADER.replace("\n", ",\n") + "0,0.5,0.25,1\n")


PAID = "obs_0,obs_1,action_0,Reward,Episode\n1,2,0,-1,a\n2,3,1,-2,\n4,1,0,-4,b\n"


def test_rewards_and_episodes_are_found_or_named(load):
    large = [2**40, 2**40, 2**40 + 1]  # float32 could not tell them apart
    arrays = {"obs": VALUES[:, :2], "action": VALUES[:, 2], "rewards": [-1, -2, -4]}
    renamed = PAID.replace("Reward,Episode", "pay [EUR],batch")
    for log in (
        load(PAID),
        load(renamed, rewards="pay", episodes="batch"),
        load(PAID.replace("\n4,1,0,-4,b", f"\n{PAID.split()[0]}\n4,1,0,-4,a")),
        load(PAID.partition("\n")[2], observations=[0, 1], actions=[2], rewards="3", episodes="4"),
        load(arrays | {"episode": large}),
        load(parquet(arrays | {"episode": ["a", "a", "b"]})),
    ):
        assert (log.rewards.tolist(), log.last.tolist()) == ([-1, -2, -4], [False, True, True])
    assert load(arrays).last.tolist() == [False, False, True]
    assert load(renamed).rewards is load(PAID, rewards=False).rewards is None
    assert load(renamed, episodes="batch").last.tolist() == [False, True, True]
    assert load(PAID, rewards=False).last is None  # it may have been thinned out
    with pytest.warns(UserWarning, match="one unbroken recording"):
        load(PAID + PAID.partition("\n")[2] * 3, episodes=False)


def test_faulty_rewards_cost_rows_only_if_they_were_asked_for(load):
    with pytest.warns(UserWarning, match="rewards are not used, as Reward has no number in 1 row"):
        log = load(PAID.replace("-2", ""))
    assert (len(log.actions), log.rewards) == (3, None)
    with pytest.warns(UserWarning, match="1 row was left out.*row 3, column Reward is empty"):
        assert load(PAID.replace("-2", ""), rewards="reward").rewards.tolist() == [-1, -4]


LEFT_OUT = {
    r"row 1 \(counted from 0\), column action is empty": parquet(
        {"obs": VALUES[:, :2].tolist(), "action": [0.125, None, 1.75]}
    ),
    r"row 1 \(counted from 0\), column obs\[1\] holds inf": {
        "obs": VALUES[:, :2] * [[1, 1], [1, np.inf], [1, 1]],
        "action": VALUES[:, 2],
    },
    "row 4, column obs_1 is empty": "title\n" + CLEAN.replace("3e-05", ""),
    "row 3, column obs_0 holds 'n/a'": CLEAN.replace("1250.75,3e-05,-1", "n/a,n/a,n/a"),
    "row 3, column obs_0 holds '#DIV/0!'": CLEAN.replace("1250.75", "#DIV/0!"),
    "row 3, column obs_1 holds 1e.99": CLEAN.replace("3e-05", "1e99"),
}


@pytest.mark.parametrize(("message", "content"), LEFT_OUT.items(), ids=LEFT_OUT)
def test_a_row_without_a_number_is_left_out_and_placed(load, message, content):
    with pytest.warns(UserWarning, match=f"1 row was left out and 2 kept.*{message}"):
        log = load(content)
    np.testing.assert_array_equal(np.hstack(log[:2]), VALUES[::2])
    assert log.last.tolist() == [True, True]


WRONG = {
    "names 6 columns, but no row has more than 5": "Run time obs_0 obs_1 action_0 T\n0 1 2 0 5\n",
    "may stand over the wrong values": "Time, s,obs_0,obs_1,action_0,T\n0,1,2,0,5\n",
    "row 2 ends before column T": "obs_0 obs_1 action_0 T\n1 0 5 \n1 2 0 5\n",
    "columns 1 and 2 are both named obs_0": "obs_0 [m],obs_0 [ft],obs_1,action_0\n1,3,2,0\n",
    "no row has all its values: row 3, column obs_1 is empty": workbook(
        Data=[[], HEADER[:-1].split(","), [1, None, 0]]
    ),
    "sheets 'A' and 'B' both": workbook(**dict.fromkeys("AB", (HEADER[:-1].split(","), [1, 2, 0]))),
    "archive of 2 files": zipped(a=CLEAN, b=CLEAN),
    "row 2 ends before column reward": "obs_0,obs_1,action_0,reward\n1,0,4\n1,2,0,4\n",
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
    "in no format that can be read": bytes(range(256)),
    "damaged": b"PK\x03\x04 cut short",
    "more than arrays of numbers": {"obs": np.array([{}, {}]), "action": np.zeros(2)},
    "differ in length": {"obs": np.zeros((3, 2)), "action": np.zeros(2)},
    "comes to 3 columns, but the system needs 2": {"obs": np.zeros((2, 3)), "action": [0, 0]},
}


@pytest.mark.parametrize("name", ["xlsx", "parquet", "parquet in gzip", "mat", "mat 7.3 struct"])
def test_a_file_that_was_cut_short_is_called_damaged(read, name):
    with pytest.raises(PisrlError, match="damaged"):
        read(OTHER_FORMATS[name][: len(OTHER_FORMATS[name]) * 2 // 3 + 3], **NAMED)


@pytest.mark.parametrize(("message", "content"), WRONG.items(), ids=WRONG)
def test_a_gap_or_an_ambiguity_is_placed(read, message, content):
    with pytest.raises(PisrlError, match=f"^demos=.*log: .*{message}"):
        read(content)


def test_rows_keep_their_numbers_and_the_mark_holds_across_blocks(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 30)
    more = GERMAN.partition("\n")[2]
    np.testing.assert_array_equal(read(GERMAN + more * 3), np.tile(VALUES, (4, 1)))
    with pytest.raises(PisrlError, match="row 9, column obs_0 is ambiguous"):
        read(f"{GERMAN}\n{more}1.500;0;0\n")


def test_actions_beyond_their_bounds_are_clipped_with_a_warning(read):
    with pytest.warns(UserWarning, match="The first is 75 for action 0"):
        assert read(f"{HEADER}0,0,75\n").tolist() == [[0, 0, 2]]


def test_too_large_a_log_is_refused_before_its_values_are_read(read, tmp_path):
    with pytest.raises(PisrlError, match="20,000,001 rows, and the limit is 20,000,000"):
        read(HEADER + "x\n" * (columns.MAX_ROWS + 1))
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(columns.MAX_BYTES + 1)
    with pytest.raises(PisrlError, match="the limit is 2,000,000,000"):
        read_demos(tmp_path / "sparse.csv", SPEC)


def test_the_limit_holds_for_what_a_file_unpacks_to(read, monkeypatch):
    monkeypatch.setattr(columns, "MAX_BYTES", 1000)
    with pytest.raises(PisrlError, match="unpacks to at least"):
        read(gzip.compress((HEADER + ROWS * 100).encode()))


def test_a_missing_file_is_named_as_such(tmp_path):
    with pytest.raises(PisrlError, match="no such file"):
        read_demos(tmp_path / "log.csv", SPEC)
