# The periodic tridiagonal solve.
#
# With constant coefficients the cyclic matrix factors as
#
#     -lower S^-1 + diagonal - upper S = (1 - p S^-1) (1 - q S) / gain,
#
# for S the shift, so a solve is two first-order recurrences round the circle,
# one forward with ratio p and one backward with ratio q. They commute.
#
# The first sweep runs over each stretch from zero. It also sums its results
# with the weights that the second sweep will give them. From those sums
# `close_cycle` finds the true value entering each stretch, for both sweeps,
# and the second sweep adds what the first left out as it goes.

cdef enum Direction:
    FORWARD = 0
    BACKWARD = 1


cdef enum:
    STRETCHES = 2 * LANES  # at most


cdef struct Carries:
    # One entry for each stretch: the main ones, then the tail.
    double first[STRETCHES]  # the first sweep's running value
    double weighted[STRETCHES]  # its weighted sum
    double missing[STRETCHES]  # what entered the first sweep in truth
    double second[STRETCHES]  # the second sweep's running value


cdef struct Solver:
    Carries carries  # first, so that it is aligned if the solver is
    double gain
    double ratio[2]  # by Direction, like the next three
    double* powers[2]  # ratio^0 ... ratio^rows
    double* reach[2]  # what a unit leaving one stretch adds to what enters each
    double echo[2]
    double laps[2]  # the sum of what is left of a unit after 0, 1, 2 ... laps


cdef double NEGLIGIBLE = 1e-20


cdef void tabulate_reach(Solver* solver, Layout layout, int direction) noexcept nogil:
    """Follow a unit from each stretch once round the circle. Its later laps are a series."""
    cdef Py_ssize_t count = LANES + layout.tail
    cdef Py_ssize_t step = 1 if direction == FORWARD else count - 1
    cdef double across_main = solver.powers[direction][layout.rows]
    cdef double across_tail = solver.ratio[direction]
    cdef double* reach = solver.reach[direction]
    cdef double lap = 1.0
    cdef double left
    cdef Py_ssize_t source, stretch
    for stretch in range(count):
        lap *= across_main if stretch < LANES else across_tail
    solver.laps[direction] = 1.0 / (1.0 - lap)
    for source in range(count):
        left = solver.laps[direction]
        stretch = source
        for _ in range(count):
            stretch = (stretch + step) % count
            reach[source * STRETCHES + stretch] = left
            left *= across_main if stretch < LANES else across_tail


cdef double find_ratios(
    double lower, double excess, double upper, double* ratios, double** powers, Py_ssize_t length,
) noexcept nogil:
    """Factor the matrix whose diagonal is lower + excess + upper, and return its gain."""
    cdef double diagonal = lower + excess + upper
    cdef double discriminant = excess * (diagonal + lower + upper) + (upper - lower) ** 2
    cdef double gain = 2.0 / (diagonal + sqrt(discriminant))
    cdef double power
    cdef Py_ssize_t direction, row
    ratios[<int>FORWARD] = lower * gain
    ratios[<int>BACKWARD] = upper * gain
    for direction in range(2):
        power = 1.0
        for row in range(length + 1):
            powers[direction][row] = power
            power = power * ratios[direction] if fabs(power) > NEGLIGIBLE else 0.0
    return gain


cdef double echo_of(double** powers, Py_ssize_t direction, Py_ssize_t length) noexcept nogil:
    """Return what a unit entering a first sweep adds to its weighted sum."""
    cdef double echo = 0.0
    cdef Py_ssize_t row
    for row in range(length):
        echo += powers[direction][row + 1] * powers[1 - direction][row]
    return echo


cdef void factor(
    Solver* solver, double lower, double excess, double upper, Layout layout,
) noexcept nogil:
    """Set a solver up for that matrix."""
    cdef Py_ssize_t direction, rows = layout.rows
    solver.gain = find_ratios(lower, excess, upper, solver.ratio, solver.powers, rows)
    for direction in range(2):
        tabulate_reach(solver, layout, direction)
        solver.echo[direction] = echo_of(solver.powers, direction, rows)


cdef inline void sum_entries(
    const double* reach, Py_ssize_t sources, Py_ssize_t targets, const double* leaving,
    double* entering,
) noexcept nogil:
    cdef f64x sums[STRETCHES]
    cdef Py_ssize_t group, source
    for group in range(targets // WIDTH64):
        sums[group] = all64(0.0)
    for source in range(sources):
        for group in range(targets // WIDTH64):
            sums[group] = fma64(
                all64(leaving[source]), load64(reach + source * STRETCHES + group * WIDTH64),
                sums[group],
            )
    for group in range(targets // WIDTH64):
        store64(entering + group * WIDTH64, sums[group])


cdef inline void find_entries(
    const Solver* solver, Layout layout, int direction, const double* leaving, double* entering,
) noexcept nogil:
    """Find what enters each stretch, given what would leave it if nothing did."""
    cdef const double* reach = solver.reach[direction]
    # A constant number of targets keeps their sums in registers.
    if layout.tail > LANES // 2:
        sum_entries(reach, LANES + layout.tail, STRETCHES, leaving, entering)
    elif layout.tail:
        sum_entries(reach, LANES + layout.tail, LANES + LANES // 2, leaving, entering)
    else:
        sum_entries(reach, LANES, LANES, leaving, entering)


cdef inline void close_cycle(Solver* solver, Layout layout, int direction) noexcept nogil:
    """After a first sweep in `direction`, set up the second and clear for the next first."""
    cdef Carries* carries = &solver.carries
    cdef Py_ssize_t stretch
    find_entries(solver, layout, direction, carries.first, carries.missing)
    for stretch in range(LANES):
        carries.weighted[stretch] += solver.echo[direction] * carries.missing[stretch]
    for stretch in range(LANES, LANES + layout.tail):
        carries.weighted[stretch] += solver.ratio[direction] * carries.missing[stretch]
    find_entries(solver, layout, 1 - direction, carries.weighted, carries.second)
    for stretch in range(STRETCHES // WIDTH64):
        store64(carries.first + stretch * WIDTH64, all64(0.0))
        store64(carries.weighted + stretch * WIDTH64, all64(0.0))


cdef struct Sweep:
    # The Carries of one vector of stretches, held in registers.
    f64x ratio
    f64x first
    f64x weighted
    f64x missing
    f64x second
    const double* powers  # of the opposite sweep's ratio


cdef inline Sweep take_up(const Solver* solver, int direction, Py_ssize_t stretch) noexcept nogil:
    cdef Sweep sweep
    sweep.powers = solver.powers[1 - direction]
    sweep.ratio = all64(solver.ratio[direction])
    sweep.first = load64(solver.carries.first + stretch)
    sweep.weighted = load64(solver.carries.weighted + stretch)
    sweep.missing = load64(solver.carries.missing + stretch)
    sweep.second = load64(solver.carries.second + stretch)
    return sweep


cdef inline void put_down(Solver* solver, const Sweep* sweep, Py_ssize_t stretch) noexcept nogil:
    store64(solver.carries.first + stretch, sweep.first)
    store64(solver.carries.weighted + stretch, sweep.weighted)
    store64(solver.carries.second + stretch, sweep.second)


cdef inline bint is_felt(const Solver* solver, int direction, Py_ssize_t distance) noexcept nogil:
    """Tell whether the end of a stretch matters this far from it. For v it soon does not."""
    return solver.powers[1 - direction][distance] != 0.0


cdef inline f64x first_sweep(
    Sweep* sweep, f64x right_side, Py_ssize_t from_start, bint felt,
) noexcept nogil:
    sweep.first = fma64(sweep.ratio, sweep.first, right_side)
    if felt:
        sweep.weighted = fma64(all64(sweep.powers[from_start]), sweep.first, sweep.weighted)
    return sweep.first


cdef inline f64x second_sweep(
    Sweep* sweep, f64x from_first, Py_ssize_t to_end, bint felt,
) noexcept nogil:
    if felt:
        from_first = fma64(all64(sweep.powers[to_end]), sweep.missing, from_first)
    sweep.second = fma64(sweep.ratio, sweep.second, from_first)
    return sweep.second
