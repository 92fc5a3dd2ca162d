import numpy as np
import openpyxl
import pytest
from scipy import sparse
from scipy.io import savemat
from support import example

from backoff_fw import Study, StudyError, check, load_study, run

B = np.array([[0.0566, -0.0557], [0.06978, -0.07068]])
CLEAN = "0.0566,-0.0557\n0.06978,-0.07068\n"


def matrix_from(folder, name):
    (folder / "study.toml").write_bytes(example("distillation").path.read_bytes())
    study = load_study(folder / "study.toml").with_values({"model.B": name})
    return check(study).model.matrices.B


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.replace(",", "   ").encode(),
        CLEAN.replace(",", ", ").replace("-", "\u2212").encode(),
        CLEAN.replace("\n", ",,\n\n").encode(),
        f"Gains at 20 °C\nreflux,boilup\n{CLEAN}".encode("cp1252"),
        b'"0,0566","-0,0557"\n"0,06978","-0,07068"',
        b",reflux,boilup\ntop,0.0566,-0.0557\nbottom,0.06978,-0.07068\n",
        b"Boilup,Reflux\n-0.0557,0.0566\n-0.07068,0.06978\n",
        b"row,reflux,boilup\nbottom,0.06978,-0.07068\ntop,0.0566,-0.0557\n",
        b"reflux,boilup,row\n0.06978,-0.07068,bottom\n0.0566,-0.0557,top\n",
        b"remark,row,reflux,boilup\nstep test,bottom,0.06978,-0.07068\n,top,0.0566,-0.0557\n",
        b"row,boilup,reflux,remark\ntop,-0.0557,0.0566\nbottom,-0.07068,0.06978,as of 2019\n",
        b",0,1\n0,0.0566,-0.0557\n1,0.06978,-0.07068\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    (tmp_path / "B.csv").write_bytes(content)
    assert np.array_equal(matrix_from(tmp_path, "B.csv"), B)


def test_npy_mat_and_workbooks(tmp_path):
    book = openpyxl.Workbook()
    for row in [["boilup", "reflux"], *B[:, ::-1].tolist()]:
        book.active.append(row)
    book.create_sheet("Empty")
    book.save(tmp_path / "B.xlsx")
    assert np.array_equal(matrix_from(tmp_path, "B.xlsx"), B)
    np.save(tmp_path / "B.npy", B)
    savemat(tmp_path / "plant.mat", {"A": np.eye(2), "B": B})
    assert np.array_equal(matrix_from(tmp_path, "B.npy"), B)
    assert np.array_equal(matrix_from(tmp_path, "plant.mat:B"), B)
    with pytest.raises(StudyError, match=r"holds A, B\. Pick one"):
        matrix_from(tmp_path, "plant.mat")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("B.csv", b"1,2\n3\n", r"B\.csv:2: has 1 cells"),
        ("B.csv", b"1,2\n3,#N/A\n", r"B\.csv:2: has '#N/A'"),
        ("B.csv", b"1,234;2\n3;4\n", "a decimal comma or thousands"),
        ("B.csv", b"1,nan\n3,4\n", "no finite number"),
        ("B.csv", b"#DIV/0!,2\n3,4\n", "#DIV/0!"),
        ("B.csv", b"boilup,other\n1,2\n3,4\n", "Label it reflux, boilup"),
        ("B.csv", b"a,b\n", "holds no numbers"),
        ("B.npy", b"text", "cannot be read"),
        ("B.mat", b"text", "cannot be read"),
        ("B.docx", b"", r"\.csv, \.xlsx, \.npy or \.mat"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(StudyError, match=f"model.B: .*{cause}"):
        matrix_from(tmp_path, name)


def test_a_small_file_of_a_vast_matrix_is_refused(tmp_path):
    savemat(tmp_path / "B.mat", {"B": sparse.csc_array((10**6, 10**5))}, do_compression=True)
    with pytest.raises(StudyError, match="1000000 by 100000 numbers are past the limit"):
        matrix_from(tmp_path, "B.mat")


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "B.npy", np.array([[{}, {}]], dtype=object), allow_pickle=True)
    with pytest.raises(StudyError, match="cannot be read"):
        matrix_from(tmp_path, "B.npy")


def test_a_result_records_the_matrix_and_not_its_file(tmp_path):
    (tmp_path / "B.csv").write_text("boilup,reflux\n-0.0557,0.0566\n-0.07068,0.06978\n")
    result = run(example("distillation", model__B=str(tmp_path / "B.csv")))
    (tmp_path / "B.csv").unlink()
    assert np.array_equal(check(Study(result["provenance"]["study"])).model.matrices.B, B)
