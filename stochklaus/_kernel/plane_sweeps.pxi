# The sweeps over one line of a plane. plane.pxi explains the step.

cdef struct Across:
    # One field's solve along y.
    double coupling[2]  # to the line that a pass in each Direction has left behind
    double excess  # g
    double gain
    double ratio[2]
    double* powers[2]


cdef struct Ahead:
    # The next line, once finished, is source + ratio in_hand + power missing.
    const double* source
    double ratio
    double power


cdef struct Turn:
    # One field's work on one line.
    Ahead ahead
    double* values  # takes Y w, and then the first sweep along y
    double* swept  # takes the first sweep along x
    const double* before  # the first sweep along y on the line behind,
    double carried  # and its factor
    double weight  # of this line in the weighted sum
    const double* coming  # to be fetched


cdef struct Lines:
    # What one band keeps of one field. The vectors come first, to be aligned.
    uint64_t signs[STRETCHES]
    Solver solver
    double* behind  # the finished line before the one in hand
    double* in_hand
    double* edge[2]  # the finished line with which a pass in each Direction starts
    double* missing  # what entered the first sweep along y in truth
    double* weighted  # that sweep's weighted sum
    double* spare
    double scale  # of the right side: both solves' gains go into it
    double couplings[2]  # to the lines behind and ahead, scaled likewise
    double share  # of the scaled Y w that the sweep along y takes back
    Turn turn


cdef inline f64x finished(
    const Ahead* ahead, const double* missing, f64x in_hand, Py_ssize_t slot, bint felt,
) noexcept nogil:
    cdef f64x value = load64(ahead.source + slot)
    if felt:
        value = fma64(all64(ahead.power), load64(missing + slot), value)
    return fma64(all64(ahead.ratio), in_hand, value)


cdef void finish_line(
    Lines* own, Ahead ahead, const double* in_hand, double* out, Layout layout,
) noexcept nogil:
    """Take the second sweep along y, and no more."""
    cdef const double* missing = own.missing
    cdef uint64_t* signs = own.signs
    cdef u64x seen = load_u64(signs)
    cdef f64x value
    cdef Py_ssize_t index, slot, tail = layout.rows * LANES
    for index in range((tail + LANES * (layout.tail > 0)) // WIDTH64):
        slot = index * WIDTH64
        value = finished(&ahead, missing, load64(in_hand + slot), slot, ahead.power != 0.0)
        store64(out + slot, value)
        if slot < tail:
            seen = seen | bits64(value)
        else:
            slot += LANES - tail
            store_u64(signs + slot, load_u64(signs + slot) | bits64(value))
    store_u64(signs, seen)


cdef inline void look_along(
    Lines* own, Py_ssize_t first, Py_ssize_t vectors, uint64_t* signs, bint felt,
) noexcept nogil:
    # Copies, which no store can alter, stay in registers.
    cdef Ahead ahead = own.turn.ahead
    cdef const double* missing = own.missing
    cdef const double* in_hand = own.in_hand
    cdef double* behind = own.behind
    cdef double* values = own.turn.values
    cdef f64x to_behind = all64(own.couplings[0]), to_ahead = all64(own.couplings[1])
    cdef f64x w, following, from_behind
    cdef u64x seen = load_u64(signs)
    cdef Py_ssize_t index, slot
    for index in range(vectors):
        slot = first + index * WIDTH64
        w = load64(in_hand + slot)
        following = finished(&ahead, missing, w, slot, felt)
        seen = seen | bits64(following)
        from_behind = to_behind * (load64(behind + slot) - w)
        store64(values + slot, fma64(to_ahead, following - w, from_behind))
        store64(behind + slot, following)
    store_u64(signs, seen)


cdef void look_ahead(Lines* own, Layout layout) noexcept nogil:
    """Finish the line ahead, in place of the one behind, and find Y w on the one in hand."""
    cdef Py_ssize_t group, tail = layout.rows * LANES
    if own.turn.ahead.power != 0.0:
        look_along(own, 0, layout.rows * (LANES // WIDTH64), own.signs, True)
    else:
        look_along(own, 0, layout.rows * (LANES // WIDTH64), own.signs, False)
    if layout.tail:  # its signs stay apart, since its spare lanes may hold anything
        for group in range(LANES // WIDTH64):
            look_along(own, tail + group * WIDTH64, 1, own.signs + LANES + group * WIDTH64, True)


cdef inline void add_turned(
    f64x* row, f64x factor, Py_ssize_t places, int direction, bint keep,
) noexcept nogil:
    """Turn a row of stretches round by some places, and scale it. If `keep`, add it to itself."""
    cdef f64x turned[LANES]
    cdef Py_ssize_t group, lane, groups = LANES // WIDTH64
    for group in range(groups):
        lane = group * WIDTH64 + (LANES - places if direction == FORWARD else places)
        turned[group] = slide64(
            row[lane // WIDTH64 % groups], row[(lane // WIDTH64 + 1) % groups], lane % WIDTH64
        )
    for group in range(groups):
        row[group] = fma64(factor, turned[group], row[group]) if keep else factor * turned[group]


cdef inline void pass_on(
    const Solver* solver, Layout layout, int direction, f64x* row,
) noexcept nogil:
    """Do as find_entries does, by doubling the reach four times."""
    cdef double across = solver.powers[direction][layout.rows]
    add_turned(row, all64(solver.laps[direction]), 1, direction, False)
    if across != 0.0:
        add_turned(row, all64(across), 1, direction, True)
        across *= across
        add_turned(row, all64(across), 2, direction, True)
        across *= across
        add_turned(row, all64(across), 4, direction, True)
        add_turned(row, all64(across * across), 8, direction, True)


cdef void close_line(Solver* solver, Layout layout) noexcept nogil:
    """Close the cycle. A line is short, so it pays to do that in registers if it has no tail."""
    cdef Carries* carries = &solver.carries
    cdef f64x row[LANES]
    cdef f64x echo = all64(solver.echo[<int>FORWARD])
    cdef Py_ssize_t group
    if layout.tail:
        close_cycle(solver, layout, FORWARD)
        return
    load_row(carries.first, row)
    pass_on(solver, layout, FORWARD, row)
    store_row(carries.missing, row)
    for group in range(LANES // WIDTH64):
        row[group] = fma64(echo, row[group], load64(carries.weighted + group * WIDTH64))
        store64(carries.first + group * WIDTH64, all64(0.0))
        store64(carries.weighted + group * WIDTH64, all64(0.0))
    pass_on(solver, layout, BACKWARD, row)
    store_row(carries.second, row)


cdef inline void finish_along(Lines* own, Run run, Py_ssize_t offset, bint felt) noexcept nogil:
    """Take the second sweep along x, less Y w, and with it the first along y."""
    cdef Turn turn = own.turn
    cdef double share = own.share
    cdef Solver* solver = &own.solver
    cdef const double* powers = solver.powers[<int>FORWARD] + run.length
    cdef double* weighted = own.weighted
    cdef f64x ratio = all64(solver.ratio[<int>BACKWARD])
    cdef f64x running[LANES]
    cdef f64x missing[LANES]
    cdef f64x value, power
    cdef Py_ssize_t row, group, slot
    load_row(solver.carries.second + run.stretch, running)
    load_row(solver.carries.missing + run.stretch, missing)
    for row in range(run.rows):
        power = all64(powers[-row])
        for group in range(LANES * sizeof(double) // CACHE_LINE):
            prefetch(<char*>(turn.coming + offset + run.entry - row * LANES) + group * CACHE_LINE)
        for group in range(LANES // WIDTH64):
            slot = offset + run.entry - row * LANES + group * WIDTH64
            value = fma64(power, missing[group], load64(turn.swept + slot))
            running[group] = fma64(ratio, running[group], value)
            value = fma64(all64(-share), load64(turn.values + slot), running[group])
            value = fma64(all64(turn.carried), load64(turn.before + slot), value)
            store64(turn.values + slot, value)
            if felt:
                store64(weighted + slot, fma64(all64(turn.weight), value, load64(weighted + slot)))


cdef void finish_turn(Lines* own, Layout layout) noexcept nogil:
    cdef Py_ssize_t is_tail, first
    cdef Run run
    for is_tail in range(1 + (layout.tail > 0)):
        first = is_tail * layout.rows
        run = run_of(layout, first, layout.rows, BACKWARD)
        if own.turn.weight != 0.0:
            finish_along(own, run, first * LANES, True)
        else:
            finish_along(own, run, first * LANES, False)


cdef void add_lines(
    double* out, const double* line, double factor, const double* other, Layout layout,
) noexcept nogil:
    """Set `out` to line + factor other."""
    cdef Py_ssize_t index, slot
    for index in range(layout.slots // WIDTH64):
        slot = index * WIDTH64
        store64(out + slot, fma64(all64(factor), load64(other + slot), load64(line + slot)))
