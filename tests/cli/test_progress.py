import sys
from types import SimpleNamespace

import pytest

from nlm_stream import terminal
from nlm_stream.engine.progress import as_progress


@pytest.fixture
def play(monkeypatch, capsys):
    """Feeds (second, stage, done, total) to a progress line, and returns what it printed."""

    def play(events, on_terminal=False, columns=100):
        monkeypatch.setattr(sys.stderr, "isatty", lambda: on_terminal)
        monkeypatch.setenv("COLUMNS", str(columns))
        line = terminal.ProgressLine()
        for second, *event in events:
            monkeypatch.setattr(terminal, "time", SimpleNamespace(monotonic=lambda s=second: s))
            line(*event)
        return capsys.readouterr().err

    return play


def test_a_log_gets_plain_lines_at_intervals(play):
    assert play([(done / 2, "denoising", done, 150) for done in range(151)]).splitlines() == [
        "denoising: 60 of 150 (40%), 2.0/s, 45 s left",
        "denoising: 120 of 150 (80%), 2.0/s, 15 s left",
        "denoising: 150 of 150 in 1 min 15 s",
    ]


def test_resumed_tiles_do_not_count_toward_the_rate(play):
    printed = play([(0, "denoising", 900, 1000), (40, "denoising", 910, 1000)])
    assert printed == "denoising: 910 of 1,000 (91%), 4.0 s each, 6 min 0 s left\n"


def test_quick_rounds_of_one_stage_are_reported_once(play):
    events = [(0, "first pass", done, 2) for _ in range(40) for done in range(3)]
    assert play(events) == "first pass: 2 of 2 in 0.1 s\n"


def test_a_terminal_gets_one_line_that_is_drawn_over(play):
    printed = play([(done, "denoising", done, 4) for done in range(5)], on_terminal=True)
    assert "\rdenoising: [##########          ] 2 of 4 (50%), 1.0/s, 2.0 s left" in printed
    assert printed.endswith(" \rdenoising: 4 of 4 in 4.0 s\n")
    assert printed.count("\n") == 1


def test_the_line_fits_a_narrow_terminal(play):
    printed = play([(done, "denoising", done, 9) for done in range(5)], True, columns=30)
    assert max(map(len, printed.split("\r"))) == 29


def test_a_notebook_gets_one_bar_a_stage_and_nothing_on_stderr(monkeypatch, capsys):
    cell = []

    def display(content, raw, display_id):
        cell.append(content)
        return SimpleNamespace(update=lambda new, raw: content.update(new))

    kernel = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", kernel)
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    progress = as_progress(True)
    for event in [("first pass", done, 2) for done in (0, 1, 2) * 3] + [("<b>", 1, 4)]:
        progress(*event)
    first, second = (each["text/html"] for each in cell)
    assert first.startswith('<progress value="1.000"></progress> first pass: 2 of 2 in ')
    assert second == '<progress value="0.250"></progress> &lt;b&gt;: 1 of 4 (25%)'
    assert capsys.readouterr().err == ""
