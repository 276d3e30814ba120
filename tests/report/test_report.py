import re

from helpers import command


def test_the_report_is_one_page_with_text_as_text(session, tmp_path):
    raw = session.raw.copy().rename_channels({"VEOG": "<b>$\\x$</b>"})
    raw.save(path := tmp_path / "<i>_raw.fif")
    result = command(
        "calibrate", path, "-o", tmp_path / "m.rtclean", "--n-dipoles", 324, "--report"
    )
    assert result.returncode == 0, result.stderr
    page = (tmp_path / "m.html").read_text()
    assert int(re.search(r'"good">Good: (\d+)% of a blink stays in held-out', page)[1]) < 25
    assert page.count('src="data:image/png') == page.count("src=") == 5
    assert "&lt;b&gt;" in page
    assert not re.search("<[bi]>|http", re.sub('base64,[^"]*', "", page))
