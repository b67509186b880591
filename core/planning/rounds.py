"""The kernel that searches for a round of queries, and books them, in one call without the GIL.

A round is one array: where each query begins and where the last one ends, and then the queries. A query is its counts
of groups and of vertices, its times, its vertices, and the fields of its groups and bounds.

An answer is rows of three. The first has the status, and then the counts of the visits and the steps that follow, or
else the bound that failed and its ticks. The last has the work that the search took.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from core.airspace.conflicts import Conflicts
from core.arrays import Ints
from core.compiled import borrow, inner, kernel
from core.planning.search.earliest_arrival import load_query, search_loaded
from core.planning.search.query import Query
from core.planning.search.searcher import Failure, Route, failure_of
from core.planning.search.table import Scratch, mark_steps
from core.planning.search.workspace import FOUND, SEARCHING, TOO_LONG, SearchSpace, Workspace
from core.planning.validation import FREE, first_barred

ANSWER_ROWS = 4096
GROUPS, VERTICES, TIMES, MARGIN, HEAD = 0, 1, 2, 6, 7


class PackedRound(NamedTuple):
    queries: Ints
    answers: Ints
    progress: Ints
    """One number: the next query."""


def pack(queries: Sequence[Query | None], answers: Ints) -> PackedRound:
    """One that is None is left to the caller, as if its answer were too long."""
    numbers = [0] * (len(queries) + 1)
    for index, query in enumerate(queries):
        numbers[index] = len(numbers)
        if query:
            numbers += (len(query.groups), len(query.vertices), *query[3:], *query.vertices.tolist())
            for fields in (*query.groups, *query.bounds):
                numbers += fields
    numbers[len(queries)] = len(numbers)
    answers[: len(queries), 0, 0] = [SEARCHING if query else TOO_LONG for query in queries]
    answers[: len(queries), -1, 0] = 0
    return PackedRound(np.array(numbers, np.int64), answers[: len(queries)], np.zeros(1, np.int64))


def unpack(query: Query, answer: Ints) -> Route | Failure | None:
    status, first, second = answer[0].tolist()
    if status == FOUND:
        return Route(answer[1 + first : 1 + first + second].copy(), answer[1 : 1 + first].tolist())
    return None if status == TOO_LONG else failure_of(query.bounds, status, first, second)


@inner
def _search(space: SearchSpace, work: Workspace, query: Ints, answer: Ints) -> None:
    groups, end, result = query[GROUPS], HEAD + query[VERTICES], work.result
    times = query[TIMES], query[TIMES + 1], query[TIMES + 2], query[TIMES + 3], query[MARGIN]
    status = search_loaded(space, work, load_query(space, work, query[end:], groups, query[HEAD:end]), times)
    answer[len(answer) - 1, 0] = work.search.visits
    if status != FOUND:
        answer[0, 0], answer[0, 1], answer[0, 2] = status, result.failed_bound, result.failed_ticks
    elif 2 + groups + result.steps > len(answer):
        answer[0, 0] = TOO_LONG
    else:
        answer[0, 0], answer[0, 1], answer[0, 2] = status, groups, result.steps
        for row in range(groups + result.steps):
            for column in range(3):
                answer[1 + row, column] = work.visits[row, column] if row < groups else work.steps[row - groups, column]


@inner
def _is_taken(space: SearchSpace, answer: Ints, margin: int) -> bool:
    steps = answer[1 + answer[0, 1] : 1 + answer[0, 1] + answer[0, 2]]
    return bool(first_barred(space.graph, space.table, space.overlay, steps, margin)[1] != FREE)


@kernel
def serve_round(
    whole_space: SearchSpace,
    whole_work: Workspace,
    all_conflicts: Conflicts,
    scratch: Scratch,
    packed: PackedRound,
    books: bool,
) -> int:
    """Returns the number of queries, or the index of one that the caller must book before it calls again.

    If it `books`, it keeps each answer that still holds, searches for the others, and marks the routes. It stops at an
    answer that is too long, and at a route that the table has no room for.

    If not, it only searches, and threads with workspaces of their own can share the round. Their race for the next
    query can do no more than make two of them write the same answer.
    """
    space, work, conflicts, room = borrow(whole_space), borrow(whole_work), borrow(all_conflicts), borrow(scratch)
    queries, answers, progress = packed
    index = progress[0]
    while index < len(answers):
        progress[0] = index + 1
        query, answer = queries[queries[index] : queries[index + 1]], answers[index]
        if answer[0, 0] == SEARCHING or (books and answer[0, 0] == FOUND and _is_taken(space, answer, query[MARGIN])):
            _search(space, work, query, answer)
        if books and answer[0, 0] == TOO_LONG:
            break
        if books and answer[0, 0] == FOUND:
            steps = answer[1 + answer[0, 1] : 1 + answer[0, 1] + answer[0, 2]]
            if mark_steps(space.table, space.graph, conflicts, steps, query[MARGIN], room):
                break
        index = max(progress[0], index + 1)
    return int(min(index, len(answers)))
