import json
import subprocess
import sys
import warnings

import arviz as az
import pytest

import bayesboot as bb
from bayesboot._cli import commands, main
from bayesboot._diagnostics.warning import KINDS, Kind, message
from tests.support import PUROMYCIN, quietly, sample

SIMPLE = "rate ~ Vm*conc/(K + conc)"
DATA = bb.load_example("puromycin")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("p.csv", index=False)
    return tmp_path


@pytest.fixture
def run(capsys):
    return lambda *arguments: (main(arguments), *capsys.readouterr())


def test_the_example_prints_enough_digits():
    done = subprocess.run(
        [sys.executable, "-m", "bayesboot", "example", "chwirut1"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert all(
        digits in done.stdout for digits in ("0.190278", "0.0061314", "0.0105309", "0.0007928")
    )
    assert not done.stderr


@pytest.mark.parametrize("name", ["puromycin", "dnase", "theoph"])
def test_the_other_examples(run, name):
    code, out, err = run("example", name, "--draws", "50", "--json")
    assert (code, err) == (0, "") and json.loads(out)["rows"] == len(bb.load_example(name))


def test_options_mirror_the_api(run):
    data = DATA.assign(sd=DATA.rate**0.5, pair=DATA.index // 2)
    data.to_csv("q.csv", index=False)
    options = (
        "--start Vm=150,K=0.1 --bounds K=0: --fixed c=1 --sigma sd --cluster pair --seed 7 "
        "--draws 50 --chains 2 --weights multinomial --level 0.8 --method bca "
        "--derive r=Vm[treated]/K --json"
    )
    code, out, err = run("fit", "q.csv", PUROMYCIN + " + c", *options.split())
    model = bb.Model(
        PUROMYCIN + " + c",
        data,
        start={"Vm": 150, "K": 0.1},
        bounds={"K": (0, None)},
        fixed={"c": 1},
        sigma="sd",
    )
    result = sample(model, 50, 7, chains=2, weights="multinomial", cluster="pair")
    expected = quietly(bb.interval, bb.derive(result, r="Vm[treated]/K"), 0.8, method="bca")
    found = json.loads(out)
    for label, row in expected.iterrows():
        assert {key: found["parameters"][label][key] for key in row.index} == pytest.approx(
            row.to_dict()
        )
    assert code == 0 and found["warnings"][0] in err and "--method calibrated" in err


def test_files_are_written(run, folder):
    code, out, _ = run(
        "fit", "p.csv", SIMPLE, "--by", "state", "--output", "r.nc", "--plot", "f.png"
    )
    assert code == 0 and f"{bb.interval(az.from_netcdf('r.nc')).upper['Vm[treated]']:.6g}" in out
    assert (folder / "f.png").read_bytes().startswith(b"\x89PNG")
    assert {path.name for path in folder.iterdir()} == {"p.csv", "r.nc", "f.png"}


def test_a_failed_write_keeps_the_old_file(run, folder, monkeypatch):
    def fail(self, name, **options):
        (folder / name).write_text("half")
        raise OSError("No space left on device")

    (folder / "r.nc").write_text("old")
    monkeypatch.setattr(type(sample(bb.Model(SIMPLE, DATA), 1)), "to_netcdf", fail)
    code, _, err = run("fit", "p.csv", SIMPLE, "--output", "r.nc")
    assert code == 2 and "No space" in err and (folder / "r.nc").read_text() == "old"
    assert len(list(folder.iterdir())) == 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["p.csv", SIMPLE, "--output", "./p.csv"], "overwrite the input"),
        (["p.csv", SIMPLE, "--output", "link.nc"], "overwrite the input"),
        (
            ["p.csv", SIMPLE, "--output", "a.png", "--plot", "a.png"],
            "overwrite the file of --output",
        ),
        (["p.csv", SIMPLE, "--output", "nowhere/r.nc"], "cannot be written"),
        (["p.csv", SIMPLE, "--output", "."], "directory"),
        (["p.csv", SIMPLE, "--plot", "f.docx"], ".png"),
        (["p.csv", SIMPLE, "--start", "K"], "NAME=VALUE"),
        (["p.csv", SIMPLE, "--start", "K=0,5"], "not a number"),
        (["p.csv", SIMPLE, "--start", "Km=1"], "unknown parameter 'Km'"),
        (["p.csv", SIMPLE, "--bounds", "K=1"], "LOW:HIGH"),
        (["p.csv", SIMPLE, "--prob", "95"], "between 0 and 1"),
        (["p.csv", SIMPLE, "--draws", "many"], "--draws"),
        (["p.csv", SIMPLE, "--by", "plate"], "'plate' is not a column"),
        (["p.csv", "rate ~ Vm*dose/(K + dose)"], "'conc'"),
        (["p.csv", "rate ~ a*state"], "'treated'"),
        (["p.csv", "rate ~ a*conc + 9**9**9"], "not finite"),
        (["absent.csv", SIMPLE], "absent.csv"),
        (["p.csv"], "formula"),
        (["p.csv", SIMPLE, "--output", "results.xlsx"], "must end in .nc"),
        (
            ["p.csv", SIMPLE, "--cluster", "state", "--cluster", "conc"],
            "--cluster takes one column",
        ),
        (["p.csv", "rate ~ Vm*Conc/(K + conc)"], "'Conc' could be a parameter or the column"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(run, folder, monkeypatch, arguments, cause):
    (folder / "link.nc").symlink_to("p.csv")
    before = (folder / "p.csv").read_bytes()
    monkeypatch.setattr(commands, "sample", pytest.fail)
    code, out, err = run("fit", *arguments)
    assert (code, out, err.count("\n")) == (2, "", 1) and cause in err
    assert (folder / "p.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("quantity", "cause"),
    [
        ("r=Vm/", "formula"),
        ("r=Vm/Km", "unknown name 'Km'"),
        ("r=Vm[control]", "no level 'control'"),
        ("K=2*Vm", "already has"),
        ("a/b=Vm", "slash"),
        ("r=log(-K)", "not finite"),
    ],
)
def test_a_mistake_in_derive_is_refused_before_the_run(run, monkeypatch, quantity, cause):
    def trial_only(model, **settings):
        assert settings["draws"] * settings["chains"] <= 2
        return bb.sample(model, **settings)

    monkeypatch.setattr(commands, "sample", trial_only)
    code, out, err = run("fit", "p.csv", SIMPLE, "--by", "state", "--derive", quantity)
    assert (code, out, err.count("\n")) == (2, "", 1) and "--derive" in err and cause in err


@pytest.fixture
def sample_warns(monkeypatch):
    """Make the command's `sample` issue a warning of any code and wording."""

    def install(code, template):
        monkeypatch.setattr("bayesboot._diagnostics.warning.KINDS", dict(KINDS))
        warning = bb.BootstrapWarning(Kind(code, template)()) if code else UserWarning(template)

        def warning_sample(model, **settings):
            warnings.warn(warning, stacklevel=1)
            return bb.sample(model, **settings)

        monkeypatch.setattr(commands, "sample", warning_sample)

    return install


def test_an_interrupt_while_derive_is_checked_stops_the_command(run, sample_warns):
    sample_warns("interrupted", "Any words.")
    assert run("fit", "p.csv", SIMPLE, "--derive", "r=Vm/K")[:2] == (130, "")


@pytest.mark.parametrize(
    ("code", "template", "status", "printed"),
    [
        ("interrupted", "Any words.", 130, ["Any words."]),
        ("narrow_draws", "Any words.", 0, []),
        ("other", "Sampling was interrupted", 0, ["Sampling was interrupted"]),
        ("other", "Raw intervals are too narrow", 0, ["Raw intervals are too narrow"]),
        ("other", "Pass {start=}, not by= .", 0, ["Pass --start, not by= ."]),
        (None, "From another library.", 0, ["From another library."]),
    ],
)
def test_the_code_decides_and_not_the_wording(run, sample_warns, code, template, status, printed):
    sample_warns(code, template)
    found, out, err = run("fit", "p.csv", PUROMYCIN, "--seed", "1", "--json")
    report = json.loads(out)
    assert (found, report["warnings"]) == (status, printed)
    assert report["warning_codes"] == [code] * len(printed)
    assert err == "".join(f"bayesboot: warning: {text}\n" for text in printed)


def test_an_error_names_options(run, monkeypatch):
    def refuse(model, **settings):
        raise ValueError(message("Pass {missing='drop'} for {name}.", name="missing='x'"))

    monkeypatch.setattr(commands, "sample", refuse)
    assert "Pass --missing drop for missing='x'." in run("fit", "p.csv", SIMPLE)[2]


def test_json_has_a_code_for_each_warning(run, folder):
    (folder / "m.csv").write_text(DATA.to_csv(index=False) + "#0.5,150,treated\n1.1,160,Treated\n")
    report = json.loads(run("fit", "m.csv", PUROMYCIN, "--draws", "50", "--json")[1])
    texts = dict(zip(report["warning_codes"], report["warnings"], strict=True))
    assert "line 25" in texts["row_commented_out"] and "'Treated'" in texts["similar_labels"]
    assert set(texts) <= set(KINDS)


def test_a_replaced_file_keeps_its_permissions(run, folder):
    (path := folder / "r.nc").touch(0o600)
    before = path.stat().st_mode
    assert run("fit", "p.csv", SIMPLE, "--draws", "20", "--output", "r.nc")[0] == 0
    assert path.stat().st_size and path.stat().st_mode == before


def test_a_column_under_two_spellings(run):
    clean, mixed = (
        run("fit", "p.csv", PUROMYCIN, "--strata", name, "--seed", "1", "--json")[1]
        for name in ("state", "STATE")
    )
    assert json.loads(mixed)["parameters"] == json.loads(clean)["parameters"]


def test_a_column_called_self(run):
    DATA.rename(columns={"state": "self"}).to_csv("s.csv", index=False)
    assert "212.684" in run("fit", "s.csv", SIMPLE, "--by", "self", "--draws", "20")[1]


def test_a_spreadsheet_as_a_lab_saves_it(run, folder):
    text = DATA.set_axis([" Conc ", "RATE", "State"], axis=1).to_csv(
        sep=";", decimal=",", index=False
    )
    (folder / "lab.csv").write_text("Enzyme assay\n\n" + text, encoding="utf-16")
    clean, lab = (run("fit", name, PUROMYCIN, "--seed", "1") for name in ("p.csv", "lab.csv"))
    assert lab[:2] == clean[:2] and "'rate' is read from the column 'RATE'" in lab[2]


def test_text_and_gaps_name_the_line_and_the_option(run, folder):
    (folder / "lod.csv").write_text((folder / "p.csv").read_text().replace(",97,", ",<LOD,"))
    err = run("fit", "lod.csv", SIMPLE)[2]
    assert all(words in err for words in ("<LOD", "ine 4", "--na-values"))
    err = run("fit", "lod.csv", SIMPLE, "--na-values", "<LOD")[2]
    assert "line 4" in err and "--missing drop" in err
    assert "22 rows" in run("fit", "lod.csv", SIMPLE, "--na-values", "<LOD", "--missing", "drop")[1]


def test_a_parameter_is_not_taken_for_a_column(run):
    DATA.assign(k=DATA.index).to_csv("k.csv", index=False)
    assert "could be a parameter or the column 'k'" in run("fit", "k.csv", SIMPLE)[2]
    assert "\nK " in run("fit", "k.csv", SIMPLE, "--start", "K=0.1")[1]


def test_labels_cannot_drive_the_terminal(run):
    DATA.replace("treated", "\x1b[2J").to_csv("e.csv", index=False)
    code, out, err = run("fit", "e.csv", PUROMYCIN)
    assert code == 0 and "\x1b" not in out + err and "\\x1b[2J" in out


def test_json_is_strict_and_no_fit_exits_with_1(run):
    found = json.loads(
        run("fit", "p.csv", "rate ~ a*b*conc + c", "--json")[1], parse_constant=pytest.fail
    )
    assert found["parameters"]["a"]["upper"] is None and "confounded" in found["warnings"][0]
    assert run("fit", "p.csv", "rate ~ a*log(-conc)")[0] == 1


def test_doses_and_unknowns(run):
    formula = "rate ~ michaelis_menten(conc, Vm, K)"
    code, out, _ = run("fit", "p.csv", formula, "--ed", "50", "--invert", "120", "--json")
    rows, fit = json.loads(out)["parameters"], bb.Model(formula, DATA).fit().estimate
    assert code == 0 and rows["ED[50]"]["estimate"] == pytest.approx(fit["K"])
    unknown = next(row for name, row in rows.items() if name.startswith("conc"))
    assert unknown["estimate"] == pytest.approx(120 * fit["K"] / (fit["Vm"] - 120))


def test_the_list_of_curves(run):
    code, out, _ = run("curves")
    assert code == 0 and "log_logistic(x, bottom, top, ec50, slope)" in out and "SSfol" in out


def test_a_family(run, folder):
    (folder / "b.csv").write_text("dead,n\n3,10\n5,10\n4,20\n")
    options = "--family", "binomial", "--trials", "n", "--json"
    code, out, _ = run("fit", "b.csv", "dead ~ p", *options)
    assert code == 0 and json.loads(out)["parameters"]["p"]["estimate"] == pytest.approx(0.3)
