# Any compiled model on the plane.
#
# With g = 1 + dt (decay + damping), and X and Y dt times the transport along each
# axis, the step is  (g - X) (g - Y) (w' - w) / g = right side - (g - X - Y) w.
# Since it is the change that is factored, steady states are exact. It is solved as
#
#     (g - X) z = right side + Y w,        (g - Y) w' = g z - Y w.
#
# BEGIN goes up the lines: it solves along x in cache, and takes the first sweep
# along y. FINISH comes down with the second. Along y, bands of lines play the
# part of the stretches in solve.pxi, so each band can have a thread.

cdef enum Phase:
    # After FINISH and BEGIN.
    DRAW = 3
    SUM = 4  # plus the number of the mean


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


@cython.final
cdef class Band(Workspace):
    cdef Py_ssize_t first, count
    cdef Program program
    cdef Lines* fields
    cdef double* room
    cdef double total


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


@cython.final
cdef class PlaneStepper(ProgramStepper):
    """`across` has each field's couplings along y, as `terms` has those along x."""

    cdef list kept
    cdef void* bands[MOST_BANDS]
    cdef void* noises[MOST_FIELDS]
    cdef readonly Py_ssize_t band_count
    cdef Py_ssize_t noise_count, means
    cdef Across* across
    cdef object on_all_bands

    def __init__(
        self, compiled, Py_ssize_t lines, Py_ssize_t n, list noises, double[:, ::1] terms,
        double[:, ::1] across, double dt,
    ):
        cdef PlaneNoise noise
        cdef Py_ssize_t index, direction
        self.prepare(make_layout(n), make_layout(lines).n, compiled, terms, dt)
        require_length("across", across.shape[0], self.count)
        require_length("a row of across", across.shape[1], 2)
        require_length("noises", len(noises), min(compiled.noises, <int>MOST_FIELDS))
        require_length("the segments", len(compiled.segments), compiled.means + self.count)
        self.band_count = band_count(lines)
        self.noise_count = len(noises)
        self.means = compiled.means
        self.kept = [self.make_band(compiled, index) for index in range(self.band_count)] + noises
        for index in range(self.band_count):
            self.bands[index] = <void*>self.kept[index]
        for index, noise in enumerate(noises):
            require_length("a noise", noise.layout.n, n)
            require_length("a noise's lines", noise.lines, lines)
            self.noises[index] = <void*>noise
        self.across = <Across*>self.allocate(self.count * sizeof(Across))
        for index in range(self.count):
            self.across[index].lower = across[index, 0]
            self.across[index].upper = across[index, 1]
            for direction in range(2):
                self.across[index].powers[direction] = self.doubles(lines + 1)

    cdef Band make_band(self, compiled, Py_ssize_t index):
        cdef Band band = Band()
        cdef Lines* own
        cdef Py_ssize_t field, slots = self.layout.slots
        band.first = band_start(self.lines, index)
        band.count = band_start(self.lines, index + 1) - band.first
        band.program = Program(compiled)
        band.room = band.doubles(CHUNK)
        band.fields = <Lines*>band.allocate(self.count * sizeof(Lines))
        for field in range(self.count):
            own = band.fields + field
            own.below = band.doubles(6 * slots)
            own.swept = own.below + slots
            own.weighted = own.swept + slots
            own.bottom = own.weighted + slots
            own.top = own.bottom + slots
            own.leaving = own.top + slots
            self.reserve(&own.solver)
        return band

    cdef inline Lines* lines_of(self, Py_ssize_t band, Py_ssize_t field) noexcept nogil:
        return (<Band>self.bands[(band + self.band_count) % self.band_count]).fields + field

    cdef void join_bands(self, Across* across) noexcept:
        """Follow a unit from each band once round the circle, as tabulate_reach does."""
        cdef Py_ssize_t count = self.band_count, source, band, other, line, direction
        cdef double* reach
        cdef double left, echo
        for direction in range(2):
            reach = &across.missing[0] if direction == FORWARD else &across.entering[0]
            for source in range(count):
                left = 1.0 / (1.0 - across.powers[direction][self.lines])
                band = source
                for _ in range(count):
                    band = (band + (1 if direction == FORWARD else count - 1)) % count
                    reach[band * MOST_BANDS + source] = left
                    left *= across.powers[direction][(<Band>self.bands[band]).count]
        memset(across.echo, 0, sizeof(across.echo))
        for other in range(count):
            echo = 0.0
            for line in range((<Band>self.bands[other]).count):
                echo += across.powers[<int>FORWARD][line + 1] * across.powers[<int>BACKWARD][line]
            for band in range(count):
                for source in range(count):
                    across.echo[band * MOST_BANDS + source] += (
                        across.entering[band * MOST_BANDS + other] * echo
                        * across.missing[other * MOST_BANDS + source]
                    )

    cdef set_damping(self, const double[::1] damping):
        cdef Py_ssize_t field, band
        cdef Across* across
        cdef Terms terms
        for field in range(self.count):
            if self.damped[field] == self.dt * damping[field]:
                continue
            self.damped[field] = self.dt * damping[field]
            terms = self.terms[field]
            across = self.across + field
            across.excess = 1 + terms.decay + self.damped[field]
            for band in range(self.band_count):
                factor(
                    &self.lines_of(band, field).solver, terms.lower, across.excess, terms.upper,
                    self.layout,
                )
            across.gain = find_ratios(
                across.lower, across.excess, across.upper, across.ratio, across.powers, self.lines
            )
            self.join_bands(across)

    cdef void begin_line(self, Band band, Py_ssize_t index, Py_ssize_t row) noexcept nogil:
        """Solve line `row` of band `index` along x, and take the first sweep along y."""
        cdef Layout layout = self.layout
        cdef Py_ssize_t line = band.first + row, start = line * layout.slots
        cdef Py_ssize_t field, rows, offset, first = 0
        cdef const Instruction* last
        cdef double* values
        cdef Lines* own
        cdef Across* across
        cdef RightSide side
        cdef Run run
        for field in range(self.count):
            band.fields[field].above = self.fields[field].values + start + layout.slots
            if row + 1 == band.count:
                band.fields[field].above = self.lines_of(index + 1, field).bottom
        while first < layout.rows + (layout.tail > 0):
            rows = chunk_rows(layout, first)
            offset = first * LANES
            run = run_of(layout, first, rows, FORWARD)
            for field in range(self.noise_count):
                widen(
                    (<PlaneNoise>self.noises[field]).line(line, first, rows, band.room), 0, rows,
                    band.program.registers[self.count + field],
                )
            self.bind(band.program, start + offset)
            for field in range(self.count):
                own = band.fields + field
                last = band.program.run(self.means + field, rows)
                side = right_side(band.program, last, self.damped[field], own.solver.gain)
                if last.operation == SUM3:
                    begin_along(self.across + field, own, run, offset, &side, True)
                else:
                    begin_along(self.across + field, own, run, offset, &side, False)
            first += rows
        for field in range(self.count):
            own = band.fields + field
            across = self.across + field
            values = self.fields[field].values + start
            close_cycle(&own.solver, layout, FORWARD)
            for offset in range(1 + (layout.tail > 0)):
                first = offset * layout.rows
                finish_along(
                    across, own, run_of(layout, first, layout.rows, BACKWARD), first * LANES,
                    values, values - layout.slots if row else values,
                    across.ratio[<int>FORWARD] if row else 0.0, across.powers[<int>BACKWARD][row],
                )

    cdef void begin_band(self, Band band, Py_ssize_t index) noexcept nogil:
        cdef Py_ssize_t field, row, slots = self.layout.slots
        cdef size_t size = slots * sizeof(double)
        for field in range(self.count):
            memcpy(band.fields[field].below, self.lines_of(index - 1, field).top, size)
            memset(band.fields[field].weighted, 0, size)
        for row in range(band.count):
            self.begin_line(band, index, row)
        for field in range(self.count):
            row = band.first + band.count - 1
            memcpy(band.fields[field].leaving, self.fields[field].values + row * slots, size)

    cdef void keep_edges(self, Band band) noexcept nogil:
        cdef Py_ssize_t field, slots = self.layout.slots
        cdef const double* values
        for field in range(self.count):
            values = self.fields[field].values + band.first * slots
            memcpy(band.fields[field].bottom, values, slots * sizeof(double))
            memcpy(
                band.fields[field].top, values + (band.count - 1) * slots, slots * sizeof(double)
            )

    cdef void finish_band(self, Band band, Py_ssize_t index) noexcept nogil:
        cdef Py_ssize_t field, other, row, entry, rows = self.layout.rows, slots = self.layout.slots
        cdef Py_ssize_t tail = rows * LANES
        cdef Across* across
        cdef Lines* own
        cdef double* values
        cdef double* above
        cdef double ratio, power
        for field in range(self.count):
            across = self.across + field
            own = band.fields + field
            # Two lines that BEGIN has done with take what enters the two sweeps.
            memset(own.swept, 0, slots * sizeof(double))
            memset(own.below, 0, slots * sizeof(double))
            above = own.below
            for other in range(self.band_count):
                entry = index * MOST_BANDS + other
                add_line(
                    own.swept, across.missing[entry], self.lines_of(other, field).leaving, slots
                )
                add_line(above, across.echo[entry], self.lines_of(other, field).leaving, slots)
                add_line(above, across.entering[entry], self.lines_of(other, field).weighted, slots)
            ratio = across.ratio[<int>BACKWARD]
            for row in range(band.count - 1, -1, -1):
                values = self.fields[field].values + (band.first + row) * slots
                power = across.powers[<int>FORWARD][row + 1]
                finish_across(values, above, own.swept, ratio, power, rows, own.signs.signs)
                if self.layout.tail:
                    finish_across(
                        values + tail, above + tail, own.swept + tail, ratio, power, 1,
                        own.signs.signs + LANES,
                    )
                above = values
        self.keep_edges(band)

    cdef void work_on(self, int phase, Py_ssize_t index) noexcept nogil:
        cdef Py_ssize_t entry
        cdef double total = 0.0
        if phase == BEGIN:
            self.begin_band(<Band>self.bands[index], index)
        elif phase >= SUM:
            for entry in range(band_start(self.lines, index), band_start(self.lines, index + 1)):
                total += self.sum_over((<Band>self.bands[index]).program, phase - SUM, entry)
            (<Band>self.bands[index]).total = total
        else:
            if phase == FINISH:
                self.finish_band(<Band>self.bands[index], index)
            for entry in range(self.noise_count):
                (<PlaneNoise>self.noises[entry]).draw_band(self.step, index)

    def work(self, int phase, Py_ssize_t first, Py_ssize_t stop):
        """Do one phase of a step on some bands. Only `advance_with` may ask for it."""
        cdef Py_ssize_t index
        cdef uint64_t mode
        if self.on_all_bands is None or not 0 <= first <= stop <= self.band_count:
            raise ValueError("there is no such work")
        with nogil:
            mode = flush_subnormals()
            for index in range(first, stop):
                self.work_on(phase, index)
            restore_float_mode(mode)

    cdef int everywhere(self, int phase) except -1 nogil:
        cdef Py_ssize_t index
        if self.on_all_bands is None:
            for index in range(self.band_count):
                self.work_on(phase, index)
        else:
            with gil:
                self.on_all_bands(phase)
        return 0

    cdef int take_step(self) except -1 nogil:
        cdef Py_ssize_t index, mean, field
        cdef bint drawn = True
        cdef double total
        for index in range(self.noise_count):
            (<PlaneNoise>self.noises[index]).draw(self.step)
            drawn &= (<PlaneNoise>self.noises[index]).bands_drawn == self.step
        if not drawn:
            self.everywhere(DRAW)
        for index in range(self.band_count):
            (<Band>self.bands[index]).program.force(self.forcing_now())
        for mean in range(self.means):
            self.everywhere(SUM + mean)
            total = 0.0
            for index in range(self.band_count):
                total += (<Band>self.bands[index]).total
            for index in range(self.band_count):
                (<Band>self.bands[index]).program.set_mean(
                    mean, total / (self.lines * self.layout.n)
                )
        self.everywhere(BEGIN)
        self.step += 1
        self.everywhere(FINISH)  # which also draws the next step's noise
        for index in range(self.noise_count):
            (<PlaneNoise>self.noises[index]).bands_drawn = self.step
        for field in range(self.count):
            for index in range(self.band_count):
                self.blew_up |= not isfinite(self.lines_of(index, field).bottom[0])
        return 0

    cdef int take_steps(self, int64_t last) except -1 nogil:
        cdef Py_ssize_t index, field, stretch
        cdef uint64_t* signs
        for index in range(self.band_count):
            self.keep_edges(<Band>self.bands[index])
        while self.step < last and not self.blew_up:
            self.take_step()
        for field in range(self.count):
            for index in range(self.band_count):
                signs = self.lines_of(index, field).signs.signs
                for stretch in range(STRETCHES):
                    self.fields[field].signs[stretch] |= signs[stretch]
                    signs[stretch] = 0
        return 0

    cdef void run_until(self, int64_t last) noexcept nogil:
        self.take_steps(last)

    def advance_with(self, int64_t steps, on_all_bands):
        """Take steps. `on_all_bands(phase)` must call `work` for every band, on any threads."""
        cdef uint64_t mode = flush_subnormals()
        self.on_all_bands = on_all_bands
        try:
            self.take_steps(self.step + steps)
        finally:
            self.on_all_bands = None
            restore_float_mode(mode)
