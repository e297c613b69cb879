# The sweeps over one line of a plane. plane.pxi explains the step.

cdef struct Across:
    # One field's solve along y.
    double lower
    double upper
    double excess  # g
    double gain
    double ratio[2]
    double* powers[2]
    # What the first sweep of band c adds to what enters band b, at [b * MOST_BANDS + c]:
    double missing[MOST_BANDS * MOST_BANDS]  # its last line, to the first sweep,
    double echo[MOST_BANDS * MOST_BANDS]  # its last line, to the second,
    double entering[MOST_BANDS * MOST_BANDS]  # and its weighted sum, to the second


cdef struct Lines:
    # What one band keeps of one field.
    double* below  # as it was before this step, like the next two
    double* bottom
    double* top
    double* swept  # along x
    double* leaving  # the first sweep along y
    double* weighted
    const double* above  # the line above the one in hand
    Solver solver
    Field signs


cdef inline void begin_along(
    const Across* across, Lines* own, Run run, Py_ssize_t offset, const RightSide* given,
    bint three,
) noexcept nogil:
    """Take the first sweep along x over a chunk of the right side, with its neighbours in y."""
    cdef RightSide side = given[0]  # a copy, which no store can alter, stays in registers
    cdef Solver* solver = &own.solver
    cdef const double* powers = solver.powers[<int>BACKWARD] + run.passed
    cdef const double* below = own.below + offset
    cdef const double* above = own.above + offset
    cdef double* swept = own.swept + offset
    cdef f64x lower = all64(solver.gain * across.lower), upper = all64(solver.gain * across.upper)
    cdef f64x ratio = all64(solver.ratio[<int>FORWARD])
    cdef f64x running[LANES]
    cdef f64x weighted[LANES]
    cdef f64x value
    cdef Py_ssize_t row, group, slot
    side.k[1] = side.k[1] - lower - upper
    load_row(solver.carries.first + run.stretch, running)
    load_row(solver.carries.weighted + run.stretch, weighted)
    for row in range(run.rows):
        for group in range(LANES // WIDTH64):
            slot = row * LANES + group * WIDTH64
            value = fma64(lower, load64(below + slot), side_at(&side, slot, three))
            running[group] = fma64(ratio, running[group], fma64(upper, load64(above + slot), value))
            weighted[group] = fma64(all64(powers[row]), running[group], weighted[group])
            store64(swept + slot, running[group])
    store_row(solver.carries.first + run.stretch, running)
    store_row(solver.carries.weighted + run.stretch, weighted)


cdef inline void finish_along(
    const Across* across, Lines* own, Run run, Py_ssize_t offset, double* values,
    const double* before, double carried, double power,
) noexcept nogil:
    """Take the second sweep along x, and with it the first along y, from the line `before`."""
    cdef Solver* solver = &own.solver
    cdef const double* powers = solver.powers[<int>FORWARD] + run.length
    cdef const double* swept = own.swept
    cdef const double* above = own.above
    cdef double* below = own.below
    cdef double* weighted = own.weighted
    cdef f64x ratio = all64(solver.ratio[<int>BACKWARD]), share = all64(across.gain * across.excess)
    cdef f64x lower = all64(-across.gain * across.lower), upper = all64(-across.gain * across.upper)
    cdef f64x middle = all64(across.gain * (across.lower + across.upper))
    cdef f64x running[LANES]
    cdef f64x missing[LANES]
    cdef f64x value, w
    cdef Py_ssize_t row, group, slot
    load_row(solver.carries.second + run.stretch, running)
    load_row(solver.carries.missing + run.stretch, missing)
    for row in range(run.rows):
        for group in range(LANES // WIDTH64):
            slot = offset + run.entry - row * LANES + group * WIDTH64
            value = fma64(all64(powers[-row]), missing[group], load64(swept + slot))
            running[group] = fma64(ratio, running[group], value)
            w = load64(values + slot)
            value = fma64(lower, load64(below + slot), middle * w)
            value = fma64(upper, load64(above + slot), value)
            value = fma64(all64(carried), load64(before + slot), value)
            value = fma64(share, running[group], value)
            store64(below + slot, w)
            store64(values + slot, value)
            if power != 0.0:
                store64(weighted + slot, fma64(all64(power), value, load64(weighted + slot)))


cdef inline void add_line(
    double* total, double factor, const double* line, Py_ssize_t slots,
) noexcept nogil:
    cdef Py_ssize_t index, slot
    if factor != 0.0:
        for index in range(slots // WIDTH64):
            slot = index * WIDTH64
            store64(total + slot, fma64(all64(factor), load64(line + slot), load64(total + slot)))


cdef inline void finish_across(
    double* values, const double* above, const double* missing, double ratio, double power,
    Py_ssize_t rows, uint64_t* signs,
) noexcept nogil:
    """Take the second sweep along y over some rows of a line."""
    cdef u64x seen[LANES]
    cdef f64x value
    cdef Py_ssize_t row, group, slot
    for group in range(LANES // WIDTH64):
        seen[group] = load_u64(signs + group * WIDTH64)
    for row in range(rows):
        for group in range(LANES // WIDTH64):
            slot = row * LANES + group * WIDTH64
            value = load64(values + slot)
            if power != 0.0:
                value = fma64(all64(power), load64(missing + slot), value)
            value = fma64(all64(ratio), load64(above + slot), value)
            seen[group] = seen[group] | bits64(value)
            store64(values + slot, value)
    for group in range(LANES // WIDTH64):
        store_u64(signs + group * WIDTH64, seen[group])
