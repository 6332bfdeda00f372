"""The picture that --plot draws."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import rowmesh
from rowmesh.job import topology
from rowmesh.output import plot
from rowmesh_peer.errors import InputError
from rowmesh_peer.protocol.model.history import Sample

# matplotlib warns when a layout collapses or an axis has nothing to show.
pytestmark = pytest.mark.filterwarnings("error")


def sample(seconds, residual, gap, stage="gossip"):
    return Sample(seconds, 1, 1, 1, stage, None, residual, gap)


@pytest.fixture
def draw(tmp_path, monkeypatch):
    """Draw a real file, and give back the axes: convergence if any, network, solution."""
    figures, save = [], plot.save

    def draw(name="out.png", graph=((1,), (0,)), render=True, **changes):
        def keep(figure, path):
            figures.append(figure)
            if render:
                save(figure, path)

        monkeypatch.setattr(plot, "save", keep)
        job = {
            "status": "solved",
            "x": np.array([0.0, 2.0, -1.0]),
            "names": None,
            "history": [],
            "peers": [(f"p{i}", 1 + i % 3) for i in range(len(graph))],
            "tol": 1e-9,
        }
        plot.draw(str(tmp_path / name), graph=graph, **job | changes)
        return figures[-1].axes

    return draw


def lines(axes):
    return {line.get_label(): line.get_xydata().tolist() for line in axes.lines}


@pytest.mark.parametrize(
    ("name", "start"), [("a.PNG", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.pdf", b"%PDF")]
)
def test_the_extension_chooses_the_format(draw, tmp_path, name, start):
    draw(name)
    assert (tmp_path / name).read_bytes().startswith(start)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_convergence_is_drawn_only_if_there_is_a_curve(draw):
    history = [sample(k, 0.1**k, None) for k in range(5)]
    assert draw(history=history, simulated=True, render=False)[0].get_xlabel() == "virtual seconds"
    for flat in (history[:2], [sample(k, None, None) for k in range(9)]):
        titles = [axes.get_title().partition(":")[0] for axes in draw(history=flat, render=False)]
        assert titles == ["Network", "Solution"]


def test_missing_values_are_skipped_and_zeros_are_marked(draw, monkeypatch):
    monkeypatch.setattr(plot, "FEWEST_SAMPLES", 2)
    history = [sample(0, 1.0, None), sample(1, np.inf, 0.5), sample(2, 0.0, 1e-12, "finish")]
    convergence, _, _ = draw(history=history)
    drawn = lines(convergence)
    assert drawn["residual"] == [[0, 1], [2, plot.FLOOR]]
    assert drawn["gap"] == [[1, 0.5], [2, 1e-12]]
    assert drawn["zero"] == [[2, plot.FLOOR]]
    [finish] = convergence.patches
    assert (finish.get_x(), finish.get_width()) == (1, 1)


@pytest.fixture
def curves(tmp_path, monkeypatch):
    """Solve a random system, and give back A, b, the result and each line's last value."""
    figures = []
    monkeypatch.setattr(plot, "save", lambda figure, path: figures.append(figure))
    monkeypatch.setattr(plot, "FEWEST_SAMPLES", 1)

    def curves(shape, **options):
        random = np.random.default_rng(0)
        a, b = random.normal(size=shape), random.normal(size=shape[0])
        path = str(tmp_path / "out.png")
        result = rowmesh.solve(a, b, peers=3, transport="memory", plot=path, **options)
        ends = {label: points[-1][1] for label, points in lines(figures[-1].axes[0]).items()}
        ends.pop("zero", None)
        return a, b, result, ends

    return curves


TALL, WIDE = (30, 4), (6, 12)


@pytest.mark.parametrize("no_finish", [False, True])
@pytest.mark.parametrize(
    ("shape", "options", "measures"),
    [
        (TALL, {"objective": "least-squares"}, ["gap"]),
        (TALL, {"objective": "least-squares", "nonnegative": True}, ["gap"]),
        (WIDE, {"objective": "lasso", "penalty": 0.5}, ["gap"]),
        (WIDE, {"sigma": 0.5}, ["gap"]),
        (WIDE, {"objective": "l1"}, ["residual", "gap"]),
        (WIDE, {"objective": "l2"}, ["residual", "gap"]),
        (WIDE, {"objective": "any"}, ["residual"]),
    ],
)
def test_a_solved_job_s_curves_end_below_the_tolerance(curves, shape, options, measures, no_finish):
    _, _, result, ends = curves(shape, no_finish=no_finish, **options)
    assert result.status == "solved" and list(ends) == [*measures, "tolerance 1e-09"]
    for name in measures:
        assert ends[name] == max(getattr(result, name), plot.FLOOR) <= 1e-9


@pytest.mark.parametrize(("options", "limit"), [({}, ["tolerance 1e-09"]), ({"sigma": 0.1}, [])])
def test_an_inconsistent_job_shows_a_residual_that_no_x_removes(curves, options, limit):
    a, b, result, ends = curves(TALL, **options)
    assert result.status == "inconsistent" and list(ends) == ["residual", *limit]
    least = np.linalg.norm(b - a @ np.linalg.lstsq(a, b)[0]) / np.linalg.norm(b)
    assert ends["residual"] == pytest.approx(result.residual) and result.residual > least - 1e-12


def test_samples_taken_at_one_instant_are_set_out_in_order(draw, monkeypatch):
    monkeypatch.setattr(plot, "FEWEST_SAMPLES", 2)
    convergence, _, _ = draw(history=[sample(0, 1.0, None), sample(0, 0.1, None)])
    assert lines(convergence)["residual"] == [[1, 1], [2, 0.1]]


@pytest.mark.parametrize(
    ("history", "x"), [([], np.empty(0)), ([sample(0, None, None)], np.full(3, np.nan))]
)
def test_a_job_with_nothing_to_show_says_so(draw, history, x):
    axes = draw(status="peer_lost", history=history, x=x, graph=())
    words = [text.get_text() for panel in axes for text in panel.texts]
    assert words == ["no peers", "no estimate"]


def test_one_peer_with_one_column(draw):
    network, solution = draw(graph=((),), x=np.zeros(1), history=[sample(0, 0.0, 0.0)])
    assert network.get_title() == "Network: 1 peer, 0 links"
    assert solution.get_title() == "Solution: 0 of 1 nonzero"


def test_a_single_spike_survives_among_many_columns_and_links(draw, tmp_path):
    x = np.random.default_rng(0).uniform(-1, 1, 100_000)
    x[[54_321, -1]] = 9, -7
    network, solution = draw("big.svg", x=x, graph=topology.build("complete", 500))
    high, edges, low = solution.patches[0].get_data()
    assert (high.max(), low[-1]) == (9, -7)
    assert edges[high.argmax()] < 54_322 < edges[high.argmax() + 1]
    assert "124,750 links" in network.get_title()
    assert (tmp_path / "big.svg").stat().st_size < 2e6


@pytest.mark.parametrize("columns", [3, 100])
def test_names_are_plain_text(draw, columns):
    names = [r"$\oops{$", "名\x00\n\ud800", "long" * 500] + ["c"] * (columns - 3)
    x = np.zeros(columns)
    x[:2] = 1, -1
    network, solution = draw(x=x, names=names, peers=[(names[0], 1), (names[2], 2)])
    shown = solution.get_xticklabels() if columns == 3 else solution.texts
    assert shown[0].get_text() == names[0]
    assert network.texts[0].get_text() == names[0] + "\n1 row"


@pytest.mark.parametrize(
    ("shape", "peers"), [("ring", 9), ("path", 3), ("star", 40), ("grid", 100), ("random", 30)]
)
def test_peers_stand_apart_and_every_link_is_drawn(draw, shape, peers):
    graph = topology.build(shape, peers)
    links, nodes = draw(graph=graph, render=False)[0].collections
    places = np.asarray(nodes.get_offsets())
    assert len(places) == peers and pdist(places).min() > 0.05
    expected = [places[[i, j]] for i in range(peers) for j in graph[i] if i < j]
    assert np.array_equal(links.get_segments(), expected)


def test_drawing_never_loads_pyplot(tmp_path):
    script = (
        "import sys, numpy; from rowmesh.output import plot;"
        "assert 'matplotlib' not in sys.modules;"
        "plot.draw(sys.argv[1], status='solved', x=numpy.ones(2), names=None, history=[],"
        " peers=[('a', 1)], graph=((),), tol=1e-9); assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "out.png"], check=True)


@pytest.mark.parametrize(
    ("name", "cause"), [("a.gif", ".png, .svg, .pdf"), ("a", ".png"), ("missing/a.png", "folder")]
)
def test_a_bad_path_is_refused_before_the_solve(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        plot.check_plot(str(tmp_path / name))


def test_without_matplotlib_the_plot_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(InputError, match=r"rowmesh\[plot\]"):
        plot.check_plot(str(tmp_path / "a.png"))
