"""`nuvgym identify`, and the reader of its logs."""

import re
from datetime import datetime, timedelta
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import signal

from nuvlab.tables.logs import read_log

NAN = np.nan


def write_log(denominator):
    """Write a log with a jittering clock, a pause and a lost reading."""
    rng, start = np.random.default_rng(0), datetime(2024, 3, 1)
    u = np.repeat(rng.uniform(-1, 1, 30), 10)
    y = 20 + signal.lfilter([0, 0, 0, 0.3], denominator, u) + 0.01 * rng.normal(size=300)
    times = (start + timedelta(seconds=10 * k + int(rng.integers(2))) for k in range(300))
    rows = [f"{time},{a:.4f},{b:.4f}" for time, a, b in zip(times, u, y, strict=True)]
    rows[50] = rows[50].rpartition(",")[0] + ",#N/A"
    Path("log.csv").write_text("\n".join(["time,valve,level (cm)", *rows[:100], *rows[120:]]))


def test_it_reports_the_plant_and_its_program_runs(nuvgym):
    write_log([1, -0.9])
    code, out, err = nuvgym("identify log.csv --inputs valve --outputs level --save m.npz --save fit.png")
    assert (code, "rows are missing (20)" in err) == (0, True)
    assert "dt = 10 s\nOrder: 1\nDelays: valve 20 s" in out
    assert float(re.search(r"Time constants: (\S+) s", out)[1]) == pytest.approx(-10 / np.log(0.9), rel=0.01)
    assert float(re.search(r"valve → level \(cm\): (\S+)", out)[1]) == pytest.approx(3, rel=0.01)
    assert 0 < float(re.search(r"± (\S+)", out)[1]) < 0.03
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    exec(out[out.index("from nuvcontrol") :], program := {})
    assert abs(program["u"]) <= 1


@pytest.mark.parametrize(
    ("numerator", "poles", "drift"),
    [
        pytest.param([-0.01, 0.01015], [0.99, 0.985], 0, id="slow, with an inverse response"),
        pytest.param([0.5], [0.5], 0.01, id="quick, under a slow disturbance"),
    ],
)
def test_the_printed_program_leaves_no_offset_under_a_load(nuvgym, numerator, poles, drift):
    rng, plant = np.random.default_rng(0), ([0, *numerator], np.poly(poles))
    u = np.repeat(rng.uniform(-1, 1, 20), 75)
    y, state = signal.lfilter(*plant, u, zi=np.zeros(len(poles)))
    y += 0.001 * rng.normal(size=1500) + signal.lfilter([drift], [1, -0.99], rng.normal(size=1500))
    np.savetxt("log.csv", np.c_[u, y], delimiter=",", header="u,y", comments="")
    out = nuvgym(f"identify log.csv --inputs u --outputs y --order {len(poles)} --save m.npz").out
    exec(out[out.index("from nuvcontrol") :], program := {})
    action = program["u"]
    for _ in range(1500 if len(poles) > 1 else 100):
        state = signal.lfilter(*plant, action + 0.2, zi=state)[1]
        action = program["mpc"].step(y=state[0])
    assert state[0] == pytest.approx(np.median(y), abs=0.002)


def test_one_input_is_given_one_target(nuvgym):
    u = np.repeat(np.random.default_rng(0).uniform(0, 1, 20), 10)
    y = signal.lfilter([0, 0.2], [1, -0.8], u)
    np.savetxt("log.csv", np.c_[u, y, y**2], delimiter=",", header="u,near,far", comments="")
    out = nuvgym("identify log.csv --inputs u --outputs near,far --order 1 --save m.npz").out
    exec(out[out.index("from nuvcontrol") :], program := {})
    near, action = y[-1], program["u"]
    for _ in range(150):
        near = 0.8 * near + 0.2 * action[0]
        action = program["mpc"].step(y=[near, near**2 + 0.1])
    target = float(re.search(r"Gaussian\((\S+), \S+, on=0\)", out)[1])
    assert target == pytest.approx(np.median(y), abs=0.01)
    assert near == pytest.approx(target, abs=1e-4)


def test_an_integrator_has_a_slope(nuvgym):
    write_log([1, -1])
    out = nuvgym("identify log.csv --inputs 2 --outputs 3 --order 1").out
    assert "Time constants: integrator" in out
    assert float(re.search(r"→ .*: (\S+)", out)[1]) == pytest.approx(0.03, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--inputs pump --outputs level", "there is no column 'pump'"),
        ("--inputs valve --outputs valve", "named twice"),
        ("--inputs , --outputs level", "each need"),
        ("--inputs valve --outputs level --save m.txt", "must end in"),
    ],
)
def test_mistakes_are_named(nuvgym, arguments, message):
    write_log([1, -0.9])
    code, _, err = nuvgym(f"identify log.csv {arguments}")
    assert (code, message in err) == (1, True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("text", "dt", "in_seconds"),
    [
        ("t,u,y\n0,1,5\n1.02,2,\n2.99,3,7\n4,4,8", 1, False),
        ("n;Zeit [ms];u;y\n1;0;1;5,0\n2;500;2;NaN\n3;1500;3;7,0\n4;2000;4;8,0", 0.5, True),
        ("date,u,y\n2024-03-05,4,8\n2024-03-04,3,7\n2024-03-02,2,-\n2024-03-01,1,5", 86_400, True),
        ("time,u,y\n23:59:58,1,5\n23:59:59,2,\n00:00:01,0,0\n00:00:01,3,7\n00:00:02,4,8", 1, True),
    ],
)
def test_a_log_is_put_on_an_even_grid(text, dt, in_seconds):
    Path("log.csv").write_text(text)
    log = read_log("log.csv", ["u", "y"])
    np.testing.assert_array_equal(log.values.T, [[1, 2, NAN, 3, 4], [5, NAN, NAN, 7, 8]])
    assert (log.dt, log.in_seconds) == (pytest.approx(dt), in_seconds)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,u,y\n0,1,5\n1,2,6\n2,2,6\n0,3,7\n1,4,8", "row 5: the time goes back"),
        ("t,u,y\n0,1,5\n0,2,6\n0,3,7\n1,4,8", "more digits"),
        ("t,u,y\n0,1,5\n1,2,6x\n2,3,7", "row 3, column 'y': '6x' is not a number"),
        ("t,u,y\n0,low,5\n1,high,6\n2,low,7", "row 2, column 'u': 'low' is not a number"),
    ],
)
def test_a_faulty_log_is_refused(text, message):
    Path("log.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_log("log.csv", ["u", "y"])


@pytest.mark.filterwarnings("ignore:.*no time column")
@pytest.mark.parametrize(
    ("text", "names", "dt"),
    [
        ("t,u,y\n0,False,5\n2,True,6\n4,TRUE,7", "u y", 2),
        ("u,y\noff,5\nOn,6\non,7", "u y", 1),
        ("t,on,y\n0,no,5\n2,yes,6\n4,1,7", "on y", 2),
        ("t,u,T\n0,0,5\n2,1,6\n4,1,7", "u T", 2),
        ("t,u,y\n0,False,5\n2,1.0,6\n4,on,7", "u y", 2),
        ("t,u\x01,y\n0,0,5\n2,1,6\n4,1,7", "u\x01 y", 2),
        ("T,u,t\n0,0,5\n2,1,6\n4,1,7", "u t", 2),
        ("T,t,u,y\n9,0,0,5\n3,2,1,6\n4,4,1,7", "u y", 2),
        ("t,-1+2,y\n0,0,5\n2,1,6\n4,1,7", "-1+2 y", 2),
        ("Rig 4\n-1+2,2nd,time\n0,5,0\n1,6,2\n1,7,4", "-1+2 2nd", 2),
    ],
)
def test_switches_and_odd_names_are_read(text, names, dt):
    Path("log.csv").write_text(text)
    log = read_log("log.csv", names.split())
    assert (log.values.T.tolist(), log.names, log.dt) == ([[0, 1, 1], [5, 6, 7]], names.split(), dt)


@pytest.mark.parametrize("cells", ["40 off 70", "0 on 70", "off heat off", "on idle on", "100 closed 100"])
def test_a_word_that_may_be_a_setting_is_not_taken_as_missing(cells):
    Path("log.csv").write_text("t,u,y\n" + "".join(f"{k},{u},{k}\n" for k, u in enumerate(cells.split())))
    with pytest.raises(ValueError, match=f"row 3, column 'u': '{cells.split()[1]}' is not a number"):
        read_log("log.csv", ["u", "y"])


@pytest.mark.parametrize("output", ["T", "y"])
def test_letter_case_tells_time_from_temperature_beside_their_units(output):
    Path("log.csv").write_text("T (C),t (s),u,y\n5,0,0,5\n6,2,1,6\n7,4,1,7")
    log = read_log("log.csv", ["u", output])
    assert (log.values.T.tolist(), log.dt) == ([[0, 1, 1], [5, 6, 7]], 2)


def test_words_amid_readings_are_missing_with_a_note():
    Path("log.csv").write_text(
        "t,u,y\n0,on,unavailable\n1,Bad,6\n2,off,I/O Timeout\n3,on,8\n4,on,[-11059] No Good Data"
    )
    with pytest.warns(UserWarning, match="taken as missing") as notes:
        log = read_log("log.csv", ["u", "y"])
    np.testing.assert_array_equal(log.values.T, [[1, NAN, 0, 1, 1], [NAN, 6, NAN, 8, NAN]])
    assert "'y' has words (3), taken as missing: 'unavailable', 'I/O Timeout'" in str(notes[1].message)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("direction", [1, -1])
def test_a_step_may_be_two_rows_at_one_time(direction):
    rows = ["0,0,5", "0,4,5", "1,4,6", "2,4,7", "2,1,7", "3,1,6", "4,1,5"]
    Path("log.csv").write_text("\n".join(["t,u,y", *rows[::direction]]))
    log = read_log("log.csv", ["u", "y"])
    assert (log.values.T.tolist(), log.dt) == ([[0, 4, 4, 1, 1, 1], [5, 5, 6, 7, 6, 5]], 1)


def test_a_control_character_in_a_name_does_not_spoil_the_svg(nuvgym):
    write_log([1, -0.9])
    Path("log.csv").write_text(Path("log.csv").read_text().replace("valve", "val\x1bve"))
    assert nuvgym("identify log.csv --inputs 2 --outputs 3 --order 1 --save fit.svg")[0] == 0
    assert ElementTree.parse("fit.svg").getroot().tag.endswith("svg")
