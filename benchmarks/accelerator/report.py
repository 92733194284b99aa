"""The JSON file and the Markdown tables, which are rewritten with every row."""

import argparse
import threading
import time
from typing import Any

from benchmarks import _harness
from benchmarks.accelerator.parts import FAILED, Part, Row
from experiments.harness import results


class Report:
    def __init__(self, options: argparse.Namespace, environment: dict[str, Any]) -> None:
        self.options, self._environment = options, environment
        self._rows: dict[str, list[Row]] = {"aims": [], "timings": [], "checks": [], "parts": []}
        self._start, self._lock = time.perf_counter(), threading.Lock()
        # A part that is run again alone does not replace the whole run's file.
        stem = "-".join(["accelerator", *options.names, *["quick"] * options.quick])
        self.path = options.out / f"{stem}.json"
        options.out.mkdir(parents=True, exist_ok=True)
        print(_harness.describe(environment), flush=True)
        self._write(finished=False)

    def add(self, part: Part, row: Row) -> None:
        with self._lock:
            if "aim" in row and self.options.quick:
                row["outcome"] = "not judged at this size"
            self._rows["aims" if "aim" in row else part.kind].append({"part": part.name} | row)
            words = [row.get(key) for key in ("outcome", "job", "what", "note")]
            print(f"{self._elapsed():4.0f} s", *filter(None, words), sep="  ", flush=True)
            self._write(finished=False)

    def finish(self, part: Part, seconds: float) -> None:
        with self._lock:
            self._rows["parts"].append({"part": part.name, "seconds": seconds})

    def conclude(self) -> int:
        """Returns the exit code. A missed aim is no failure."""
        self._write(finished=True)
        failed = [r for rows in self._rows.values() for r in rows if r.get("outcome") == FAILED]
        # The end of the output is what a remote run shows.
        for title, rows in ("Aims", self._rows["aims"]), ("Failures", failed):
            if rows:
                print(f"\n{_harness.markdown(_harness.Table(title, rows))}")
        print(f"\n{len(failed)} failed in {self._elapsed():.0f} s. Wrote {self.path} and its .md")
        return 1 if failed else 0

    def _elapsed(self) -> float:
        return time.perf_counter() - self._start

    def _write(self, finished: bool) -> None:
        tables = [_harness.Table(name.title(), rows) for name, rows in self._rows.items() if rows]
        about = {"quick": self.options.quick, "finished": finished, "seconds": self._elapsed()}
        _harness.save(
            self.path, tables, benchmark="accelerator", **about, environment=self._environment
        )
        text = "\n\n".join([_harness.describe(self._environment), *map(_harness.markdown, tables)])
        with results.replacing(self.path.with_suffix(".md")) as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")
