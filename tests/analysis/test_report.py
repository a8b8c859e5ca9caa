"""The report, the plots and the CSV, on a real store with unfriendly names."""

import csv
import html
import os
import re
import shutil
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from own_clusters import inline_client
from study_helpers import cli, small_model, write_spec
from synthetic_results import synthetic

import lyapdist as ld
from lyapdist.analysis.report import write_report
from lyapdist.analysis.report.figures import Gallery
from lyapdist.analysis.report.findings import Findings

NAME = "=1+1;@x <script>alert(1)</script> $\\bad{$"
GRID = """n_modes = [2, 3, 4]
n_basis = [4, 5, 8, 16]
perturbation = [0, 0.1]
seed = [0, 1]
stabilizer = ["newton", "oscillator"]"""


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    model = replace(small_model(), metadata={"warnings": ["<b>It misses by 89%.</b>"]})
    ld.save_model(model, folder / "small.npz")
    spec = write_spec(folder, GRID, "# </pre><img src=x>", f"'{NAME}' = \"small.npz\"")
    with pytest.warns(ld.LyapdistWarning, match="89%"), inline_client() as client:
        ld.run_study(spec, client=client)
    return folder / "study.zarr"


@pytest.fixture(scope="module")
def results(store):
    return ld.open_results(store)


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 375])
def test_the_report_works_in_a_browser(store, width):
    browser = (
        os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    )
    if browser is None and not os.environ.get("CI"):
        pytest.skip("no Chromium: install it, or set CHROMIUM to its path")
    if not store.with_suffix(".html").exists():
        assert cli("report", store).exit_code == 0
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
        chromium = playwright.chromium.launch(executable_path=browser, args=flags)
        page = chromium.new_page(viewport={"width": width, "height": 700}, offline=True)
        requests, complaints = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(store.with_suffix(".html").as_uri())
        answer = page.locator(".answer")
        assert "10n" in answer.inner_text() and answer.bounding_box()["y"] < 600
        assert page.locator("#warnings").bounding_box()["y"] < answer.bounding_box()["y"]
        assert page.locator("img:visible").count() == 3
        assert page.locator("table:visible").count() == 0
        assert page.locator("#choices code").inner_text().startswith("lyapdist export ")
        page.get_by_role("link").click()
        assert page.get_by_text("is a null model of linear oscillators").is_visible()
        for fold in page.locator("details:not(#words) summary").all():
            fold.click()
        assert page.locator("#failures dd").first.bounding_box()["width"] < width
        assert page.locator("#choices h3").inner_text().startswith(NAME)
        assert page.locator("script, pre img").count() == 0
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) == 3 and min(widths) > 0
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert [url for url in requests if not url.startswith(("file:", "data:"))] == complaints == []


def text_of(results, folder, with_figures=False):
    with pytest.MonkeyPatch.context() as patch:
        if not with_figures:
            patch.setattr(Gallery, "add", lambda *_: None)
        write_report(results, folder / "report.html")
    page = (folder / "report.html").read_text().partition("<main>")[2]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def test_the_report_warns_first_and_explains_its_failures(results, tmp_path):
    text = text_of(results, tmp_path, with_figures=True)
    assert (tmp_path / "report.html").read_text().count("data:image/png") == 3
    assert text.index("<b>It misses by 89%.</b>") < text.index("10n")
    solves = results.lyapdist.distinct().lyapdist.select(stabilizer="newton")
    is_near = (solves.status == "converged") & (solves.center_ratio <= 0.3)
    too_few = int((~is_near & (solves.inertia_margin < 0)).sum())
    assert too_few > 0 and f"Too few modes: {too_few} of " in text
    predicted = ld.required_basis(small_model(), [2, 3, 4]).values()
    assert "predicted {} {} {}".format(*predicted) in text


def test_the_report_says_why_a_model_without_coefficients_has_no_scores(
    results, tmp_path, monkeypatch
):
    words = "forecasts were not scored for"
    assert words not in text_of(results, tmp_path)
    bare = ld.FlowModel(small_model().system, small_model().pod_eigenvalues)
    monkeypatch.setattr("lyapdist.analysis.origins.flow_model", lambda *_: bare)
    assert words in text_of(results.drop_vars("transform"), tmp_path)


@pytest.mark.parametrize(
    ("select", "words"),
    [
        (lambda ds: ds.isel(case=[]), "no results yet"),
        (lambda ds: ds.isel(case=[-1]), "1 of its 96 cases"),
        (lambda ds: ds.sel(case=ds.status == "stalled"), "No solve converged"),
        (lambda ds: ds.sel(case=ds.status == "baseline"), "Use oscillator with n = "),
        (lambda ds: ds.assign(status=ds.status.where(False, "error")), "96 of 96"),
    ],
)
def test_thin_results_get_an_honest_report(results, tmp_path, select, words):
    assert words in text_of(select(results), tmp_path, with_figures=True)


def known_law(ratio, sizes, n_modes=(2, 3, 4), **columns):
    unscored = dict.fromkeys(["tke_error", "covariance_error", "spectrum_error"], np.nan)
    plain = {"message": "", "simulation_status": "skipped", "inertia_margin": 0, **unscored}
    return synthetic(lambda _, n: ratio * n, n_modes=n_modes, n_basis=sizes, **plain | columns)


@pytest.mark.parametrize(
    ("ratio", "sizes", "words"),
    [
        (
            3,
            range(3, 60),
            "N = 3n sufficed for a stable model near the flow's mean.",
        ),
        (12, range(3, 60), "not enough to find a solution in 3 of the 3"),
        (3, [5, 45], "does not settle"),
        (3, [5, 19], "flow newton 6 to 19 6 to 19 6 to 19"),
    ],
)
def test_the_verdict_follows_the_data(tmp_path, ratio, sizes, words):
    text = text_of(known_law(ratio, sizes), tmp_path)
    assert words in text and "statistics were not scored" in text
    assert "For good long-time statistics" not in text


def test_a_study_with_one_basis_size_leads_with_the_model_to_use(tmp_path):
    results = known_law(
        3, [20], simulation_status="completed", covariance_error=0.2, covariance_error_floor=0.1
    )
    text = text_of(results, tmp_path)
    assert "Use newton with n = 2 for flow." in text
    assert "Its covariance error is 0.20, where noise alone gives 0.10." in text
    assert "N = 20" in text and "5n to 10n" not in text and "smallest sufficient" not in text


def test_the_table_says_what_a_larger_basis_buys(tmp_path):
    results = known_law(
        3,
        range(3, 61),
        n_modes=range(2, 7),
        xi=lambda rows: np.where(rows.n_basis == 60, 0.9, 0.7),
        covariance_error=lambda rows: np.where(rows.n_basis == 60, 0.6, 0.4),
    )
    text = text_of(results, tmp_path)
    assert "newton 3n → 15n 0.70 → 0.90 better 0.40 → 0.60 worse" in text
    assert "flow newton 6 9 12 15 18" in text


def test_a_threshold_that_larger_sizes_miss_again_is_marked(tmp_path):
    def status(rows):
        return np.where(rows.n_basis == 7, "converged", "stalled")

    text = text_of(known_law(3, range(5, 12), n_modes=[2], status=status), tmp_path)
    assert "newton 7 most larger N fail again" in text


def test_the_datasets_of_one_flow_stand_together():
    results = known_law(3, [20], datasets=("wake_re1", "jet_re1", "wake_re2"))
    assert list(Findings(results).datasets) == ["wake_re1", "wake_re2", "jet_re1"]


def test_only_a_win_beyond_the_noise_floor_beats_the_null_model(tmp_path):
    errors = {"newton": 0.2, "langevin": 0.55, "oscillator": 0.6}
    results = known_law(
        3,
        [20],
        stabilizers=list(errors),
        covariance_error=lambda rows: rows.stabilizer.map(errors),
        covariance_error_floor=0.1,
        spectrum_error=0.3,
        simulation_status="completed",
    )
    text = text_of(results, tmp_path)
    assert "it beats the null model oscillator" in text
    praised = re.findall(r'class="better">([^<]*) <', (tmp_path / "report.html").read_text())
    assert praised == ["0.20 vs 0.60"]


@pytest.mark.parametrize("ending", ["skipped", "blew_up", "step_budget"])
def test_a_model_that_broke_down_on_one_flow_is_not_ranked_by_the_others(tmp_path, ending):
    def errors(rows):
        own = (rows.dataset == "calm").map({True: 0.2, False: float("nan")})
        return own.where(rows.stabilizer == "newton", 0.6)

    results = known_law(
        3,
        [20],
        datasets=("calm", "wild"),
        stabilizers=("newton", "oscillator"),
        covariance_error=errors,
        covariance_error_floor=0.1,
        forecast_horizon=lambda rows: np.where(rows.stabilizer == "newton", 9.0, 1.0),
        simulation_status=lambda rows: np.where(errors(rows).isna(), ending, "completed"),
    )
    text = text_of(results, tmp_path)
    is_praised = 'class="better"' in (tmp_path / "report.html").read_text()
    if ending == "skipped":
        assert is_praised and "better in 100% of 3 " in text
    else:
        assert not is_praised and "broke down in 3 of 6" in text
        assert "calm: oscillator with n = 2" in text


def test_the_report_marks_a_lower_bound_wherever_it_shows_one(tmp_path):
    results = known_law(
        3,
        [20, 40],
        stabilizers=("newton", "skew"),
        status=lambda rows: np.where(rows.stabilizer == "skew", "baseline", "converged"),
        simulation_status="completed",
        covariance_error=0.1,
        covariance_error_floor=0.1,
        forecast_horizon=lambda rows: np.where(rows.stabilizer == "skew", 77.0, 99.0),
        forecast_horizon_is_lower_bound=1.0,
    )
    text = text_of(results, tmp_path)
    assert re.findall(r"(..)\b(?:77|99)\b", text) == ["≥ "] * 7
    assert "too short to tell" in text and "better in 0% of 6, with a lower bound in 6" in text
    old = results.drop_vars("forecast_horizon_is_lower_bound")
    assert "Run the study again to fill that in" in text_of(old, tmp_path)


def test_figures_share_colours_and_scales_and_keep_legends_off_the_data():
    results = synthetic(
        datasets="ab",
        stabilizers=["max_xi", "mine", "newton"],
        xi=lambda rows: np.where(rows.dataset == "a", 0.55, 0.95),
    )
    figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
    plot, alone = results.lyapdist.plot, results.lyapdist.select(stabilizer=["mine", "newton"])
    curves = plot.minimum_basis(ax=axes[0, 0]), alone.lyapdist.plot.minimum_basis(ax=axes[0, 1])
    every, some = ({line.get_label(): line.get_color() for line in ax.lines} for ax in curves)
    assert (
        some.items() <= every.items() and len({every[f"a, {s}"] for s in ("mine", "newton")}) == 2
    )
    maps = [plot.xi_map(name, "newton", ax) for name, ax in zip("ab", axes[1], strict=True)]
    assert [ax.collections[0].get_clim() for ax in maps] == [(0.5, 1)] * 2
    figure.draw_without_rendering()
    for ax in axes.flat:
        assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())
        assert not [line for line in ax.lines if line.get_label().startswith("_")]
    plt.close(figure)


def test_plots_draw_the_data_on_the_given_axes(results):
    solved = results.where(results.status == "converged", drop=True)
    case, plot = int(solved.case[-1]), solved.lyapdist.plot
    figure, (first, second, third, fourth, fifth) = plt.subplots(5)
    assert results.lyapdist.plot.success_map(ax=first) is first
    shares = results.lyapdist.convergence().share.values.ravel()
    np.testing.assert_array_equal(first.collections[0].get_array(), shares)
    best = solved.sel(case=solved.n_modes == 2).xi.groupby("n_basis").max()
    np.testing.assert_array_equal(plot.xi_curves(ax=second).lines[0].get_ydata(), best)
    levels = {line.get_label(): line.get_ydata() for line in plot.tke(case, ax=third).lines}
    row, kept = solved.sel(case=case), levels["newton"][len(levels["newton"]) // 4 :]
    assert kept.mean() == pytest.approx(row.tke_mean.item())
    assert levels["data"].mean() == pytest.approx(row.tke_reference.item())
    runs = {line.get_label(): line.get_xydata() for line in plot.first_mode(case, ax=fifth).lines}
    states = results.lyapdist.reduced_model(case).data.coefficients[:, 0]
    start = np.abs(states - runs["data"][0, 1]).argmin()
    np.testing.assert_allclose(runs["data"][:, 1], states[start : start + len(runs["data"])])
    assert runs["data"][0, 0] == runs["newton"][0, 0] == 0
    history = solved.sel(case=case).lyapdist.plot.histories(ax=fourth).lines[0].get_ydata()
    np.testing.assert_allclose(
        history, solved.history.sel(case=case).dropna("iteration"), atol=1e-16
    )
    plt.close(figure)
    with pytest.raises(ld.LyapdistError, match="Did you mean 'newton'"):
        plot.xi_map(stabilizer="newtn")


def test_the_csv_is_exact_and_holds_no_formula(store, results, tmp_path):
    assert cli("table", store, "--out", tmp_path / "t.csv").exit_code == 0
    text = (tmp_path / "t.csv").read_text(encoding="utf-8-sig")
    rows = list(csv.DictReader(text.splitlines()))
    assert [float(row["xi"]) for row in rows] == results.xi.values.tolist()
    assert {row["dataset"] for row in rows} == {"'" + NAME.replace(";@", ";'@")}
    assert cli("table", store, "--out", store.with_suffix(".toml")).exit_code == 2
