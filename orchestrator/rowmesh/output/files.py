"""The files that a solve may write: checked before it, and written whole or not at all."""

import csv
import io
from dataclasses import astuple, fields
from functools import partial
from pathlib import Path

from rowmesh.job.options import OWNERS_KEEP_RESIDUALS, Options
from rowmesh.job.report import Report
from rowmesh.job.result import Result
from rowmesh_peer.errors import InputError, Option, notify
from rowmesh_peer.files import atomic_write, check_output, check_writable, write_solution
from rowmesh_peer.protocol.model.history import Sample


def check_outputs(
    options: Options, inputs: tuple[str | None, ...] = (), *, fit: bool = False
) -> None:
    if options.out is not None and fit:
        from rowmesh.output.study import check_table

        check_table(options.out)
    elif options.out is not None:
        check_output(options.out)
    if options.residuals is not None:
        check_output(options.residuals)
    if options.trace is not None:
        check_writable(options.trace)
    if options.plot is not None:
        from rowmesh.output.plot import check_plot

        check_plot(options.plot)
    inputs += tuple(options.input_files)
    # An input may be given as FILE:VARIABLE.
    taken = {Path(p).resolve() for spec in inputs if spec for p in (spec, spec.rpartition(":")[0])}
    for path in filter(None, (options.out, options.residuals, options.trace, options.plot)):
        if Path(path).resolve() in taken:
            raise InputError(f"{path} is already an input or an output: choose another name")
        taken.add(Path(path).resolve())


def write_outputs(options: Options, report: Report) -> None:
    result = report.answer
    if options.trace is not None:
        text = io.StringIO()
        rows = [[field.name for field in fields(Sample)], *map(astuple, report.history)]
        csv.writer(text, lineterminator="\n").writerows(rows)
        with atomic_write(options.trace) as file:
            file.write(text.getvalue().encode())
    if not isinstance(result, Result):
        from rowmesh.output.study import write_study

        write_study(options, result)
        return
    if options.out is not None:
        write_solution(options.out, result.x, report.job.names)
    if options.plot is not None:
        from rowmesh.output.plot import draw, proof_measures
        from rowmesh.output.states import draw_states

        measures, tol = proof_measures(report.job, result.status)
        draw(
            options.plot,
            status=result.status,
            x=result.x,
            names=result.names,
            history=report.history,
            peers=[(peer.name, peer.rows or 0) for peer in result.peers],
            graph=report.job.graph,
            tol=tol,
            measures=measures,
            simulated=options.transport == "memory",
            states=None if result.states is None else partial(draw_states, report),
        )
    if options.residuals is not None:
        _write_residuals(options.residuals, report)


def _write_residuals(path: str, report: Report) -> None:
    if report.job.own_rows:  # only `rowmesh result` learns this so late
        raise InputError(Option("residuals"), OWNERS_KEEP_RESIDUALS)
    if report.result.residuals is None:
        notify(f"{path} was not written, since not every peer gave its residuals for this x")
    else:
        write_solution(path, report.result.residuals, report.row_labels, "residual")
