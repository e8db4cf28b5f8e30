"""Which picks lie on one micrograph. One file may have two names, and two data sets may share a name."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np

from relion_racer.arrays import HostArray, group_numbers
from relion_racer.job.inputs.comparisons import Comparer, overlapping_boxes
from relion_racer.job.inputs.plan import Plan, Work, runs
from relion_racer.relion.picks import Picks

_MOST_PARTS = 4  # that are compared with each other: more are the pieces of a shuffled stack, or bear a placeholder
_SHARED_CTF = 4  # picks to a defocus, from which it is a micrograph's and not each particle's own


def with_sources_told_apart(stack: Plan, picks: Picks, compare: Comparer) -> Plan:
    """The plan with a number for each micrograph that its boxes were cut from.

    A name's rows fall into parts: those that match its file, and the others by stack, optics group and CTF. Two parts
    are of one micrograph if their boxes share pixels where they overlap or, where none do, if their CTFs are equal.
    """
    if picks.micrographs is None or picks.stacks is None or picks.optics_rows is None:
        return stack
    files, defocus = (
        stack.micrograph_numbers,
        np.zeros(len(picks)) if picks.ctf is None else picks.ctf["defocus_u_angst"],
    )
    parts = group_numbers(files, picks.stacks.places, picks.optics_rows)
    ctf_counts = np.bincount(parts[np.unique(group_numbers(parts, defocus), return_index=True)[1]])
    parts = group_numbers(parts, defocus * (np.bincount(parts) >= _SHARED_CTF * ctf_counts)[parts])
    parts = group_numbers(files, np.where(stack.is_placed, -1, parts))
    if parts.max() == files.max():
        return stack
    rows_of, owners = runs(np.arange(len(picks)), parts), stack.owners()
    first = np.array([rows[0] for rows in rows_of])
    same_ctf = group_numbers(files[first], np.bincount(parts, defocus) / np.bincount(parts) // 1)

    def boxes(part: int) -> Work:
        image, rows = stack.with_held[owners[rows_of[part]].max()]
        return Work(image.subset(np.flatnonzero(parts[rows] == part)), rows[parts[rows] == part])

    links, probes = list[tuple[int, int]](), {}
    for rivals in runs(np.arange(len(first)), files[first]):
        if len(rivals) > _MOST_PARTS:
            links += [(alike[0], other) for alike in runs(rivals, same_ctf[rivals]) for other in alike[1:]]
            continue
        for pair in combinations(rivals.tolist(), 2):
            are_readable = picks.can_be_placed and all(owners[rows_of[part]].max() >= 0 for part in pair)
            if are_readable and (probe := overlapping_boxes(boxes(pair[0]), boxes(pair[1]), picks, files)):
                probes[pair] = probe
            elif same_ctf[pair[0]] == same_ctf[pair[1]]:
                links.append(pair)
    found = compare.overlaps("sources", list(probes.values()))
    proven = [pair for pair, likeness in zip(probes, found, strict=True) if likeness == "same"]
    is_placed = stack.is_placed | np.isin(parts, proven)
    return replace(stack, micrograph_numbers=_joined(len(first), [*links, *proven])[parts], is_placed=is_placed)


def _joined(count: int, links: list[tuple[int, int]]) -> HostArray:
    from scipy import sparse  # slow to import

    graph = sparse.coo_array((np.ones(len(links)), tuple(np.array(links, int).reshape(-1, 2).T)), (count, count))
    numbers: HostArray = sparse.csgraph.connected_components(graph, directed=False)[1]
    return numbers
