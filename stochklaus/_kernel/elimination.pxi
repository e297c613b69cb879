# The periodic tridiagonal solve whose diagonal changes from point to point:
#
#     -lower w[i-1] + diagonal[i] w[i] - upper w[i+1] = right[i].
#
# Gaussian elimination runs down every stretch at once, with one division a
# point, and leaves  w[i] = own[i] + behind[i] B + ahead[i] w[i+1],  where B is
# the unknown value before the stretch. It also keeps the stretch's first value
# in terms of B and of A, the unknown after the stretch. `join_stretches` then
# finds every B and A. If the right side is positive, so is each term.

cdef struct Ends:
    # One entry for each stretch. The last value is own + behind B + ahead A,
    double own[STRETCHES]
    double behind[STRETCHES]
    double ahead[STRETCHES]
    # and so is the first, with these.
    double first_own[STRETCHES]
    double first_behind[STRETCHES]
    double first_ahead[STRETCHES]


cdef struct Elimination:
    double lower
    double upper
    double* inverses  # of each point's pivot, which times `upper` is its `ahead`
    double* behind  # of each point; its `own` takes the place of w
    Ends ends
    double inverse[STRETCHES]  # of the last pivot
    double before[STRETCHES]  # B
    double after[STRETCHES]  # A, and then the value last substituted


cdef inline void begin_elimination(Elimination* solver) noexcept nogil:
    cdef Py_ssize_t stretch
    memset(&solver.ends, 0, sizeof(Ends))
    for stretch in range(STRETCHES):
        solver.inverse[stretch] = 0.0
        solver.ends.behind[stretch] = 1.0
        solver.ends.first_ahead[stretch] = 1.0


cdef struct Front:
    # The Ends of one vector of stretches, held in registers.
    f64x own
    f64x behind
    f64x ahead
    f64x first_own
    f64x first_behind
    f64x first_ahead


cdef inline Front take_front(const Ends* ends, Py_ssize_t stretch) noexcept nogil:
    return Front(
        load64(ends.own + stretch),
        load64(ends.behind + stretch),
        load64(ends.ahead + stretch),
        load64(ends.first_own + stretch),
        load64(ends.first_behind + stretch),
        load64(ends.first_ahead + stretch),
    )


cdef inline void put_front(Ends* ends, const Front* front, Py_ssize_t stretch) noexcept nogil:
    store64(ends.own + stretch, front.own)
    store64(ends.behind + stretch, front.behind)
    store64(ends.ahead + stretch, front.ahead)
    store64(ends.first_own + stretch, front.first_own)
    store64(ends.first_behind + stretch, front.first_behind)
    store64(ends.first_ahead + stretch, front.first_ahead)


cdef inline f64x next_inverse(f64x coupling, f64x previous, f64x diagonal) noexcept nogil:
    """Return one over the next pivot; `coupling` is -lower upper."""
    return all64(1.0) / fma64(coupling, previous, diagonal)


cdef inline void find_pivots(
    Elimination* solver, Layout layout, Py_ssize_t first, Py_ssize_t count, const double* diagonals,
) noexcept nogil:
    """Invert the pivots of `count` rows. Whole rows go together, to hide a division's latency."""
    cdef double* last = solver.inverse + LANES * (first == layout.rows)
    cdef double* inverses = solver.inverses + first * LANES
    cdef f64x previous[LANES]
    cdef f64x coupling = all64(-solver.lower * solver.upper)
    cdef Py_ssize_t row, group, slot
    load_row(last, previous)
    for row in range(count):
        for group in range(LANES // WIDTH64):
            slot = row * LANES + group * WIDTH64
            previous[group] = next_inverse(coupling, previous[group], load64(diagonals + slot))
            store64(inverses + slot, previous[group])
    store_row(last, previous)


cdef inline void eliminate(
    Front* front, f64x lower, f64x upper, f64x inverse, f64x right,
) noexcept nogil:
    """Move the front on by one point, given the inverse of its pivot."""
    cdef f64x passed = inverse * lower
    front.own = fma64(passed, front.own, inverse * right)
    front.behind = passed * front.behind
    front.ahead = inverse * upper
    front.first_own = fma64(front.first_ahead, front.own, front.first_own)
    front.first_behind = fma64(front.first_ahead, front.behind, front.first_behind)
    front.first_ahead = front.first_ahead * front.ahead


cdef inline void eliminate_rows(
    Elimination* solver, Layout layout, Py_ssize_t first, Py_ssize_t count, const double* rights,
    double added, double* own,
) noexcept nogil:
    """Eliminate rows whose pivots are found, and whose right sides are `rights` + `added`."""
    cdef Py_ssize_t stretch = LANES * (first == layout.rows)
    cdef double* behind = solver.behind + first * LANES
    cdef const double* inverses = solver.inverses + first * LANES
    cdef f64x lower = all64(solver.lower), upper = all64(solver.upper)
    cdef f64x right
    cdef Front front
    cdef Py_ssize_t group, row, slot
    own += first * LANES
    for group in range(LANES // WIDTH64):
        front = take_front(&solver.ends, stretch + group * WIDTH64)
        for row in range(count):
            slot = row * LANES + group * WIDTH64
            right = load64(rights + slot) + all64(added)
            eliminate(&front, lower, upper, load64(inverses + slot), right)
            store64(own + slot, front.own)
            store64(behind + slot, front.behind)
        put_front(&solver.ends, &front, stretch + group * WIDTH64)


cdef void join_stretches(Elimination* solver, Layout layout) noexcept nogil:
    """Eliminate the stretches' ends in the same way, and close the circle."""
    cdef Ends* ends = &solver.ends
    cdef Py_ssize_t stretch, count = LANES + layout.tail
    # The end of what has been joined, and its start, in terms of the circle's B and the next A.
    cdef double own = 0.0, behind = 1.0, ahead = 0.0
    cdef double first_own = 0.0, first_behind = 0.0, first_ahead = 1.0
    cdef double echo, last, first
    for stretch in range(count):
        # Each stretch's first value comes to depend on the circle's B in place of its own.
        echo = 1.0 / (1.0 - ahead * ends.first_behind[stretch])
        ends.first_own[stretch] += ends.first_behind[stretch] * own
        ends.first_own[stretch] *= echo
        ends.first_behind[stretch] *= echo * behind
        ends.first_ahead[stretch] *= echo
        first_own += first_ahead * ends.first_own[stretch]
        first_behind += first_ahead * ends.first_behind[stretch]
        first_ahead *= ends.first_ahead[stretch]
        own = ends.own[stretch] + ends.behind[stretch] * (own + ahead * ends.first_own[stretch])
        behind = ends.behind[stretch] * (behind + ahead * ends.first_behind[stretch])
        ahead = ends.ahead[stretch] + ends.behind[stretch] * ahead * ends.first_ahead[stretch]
        ends.own[stretch] = own
        ends.behind[stretch] = behind
        ends.ahead[stretch] = ahead
    echo = 1.0 / ((1.0 - behind) * (1.0 - first_ahead) - ahead * first_behind)
    last = echo * (own * (1.0 - first_ahead) + ahead * first_own)
    first = echo * (first_own * (1.0 - behind) + first_behind * own)
    solver.before[0] = last
    for stretch in range(count - 1, -1, -1):
        solver.after[stretch] = first
        if stretch + 1 < count:
            solver.before[stretch + 1] = (
                ends.own[stretch] + ends.behind[stretch] * last + ends.ahead[stretch] * first
            )
        first = (
            ends.first_own[stretch] + ends.first_behind[stretch] * last
            + ends.first_ahead[stretch] * first
        )


cdef inline f64x substitute(
    f64x own, f64x behind, f64x before, f64x ahead, f64x after,
) noexcept nogil:
    """Return w at one point, given the value `after` it."""
    return fma64(ahead, after, fma64(behind, before, own))
