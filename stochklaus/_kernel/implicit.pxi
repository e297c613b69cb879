# Klausmeier's step with the uptake implicit in u. Scheme gives the equations.
#
# A forward pass finishes the plants' solve and eliminates the water. A backward
# pass substitutes the water, and begins the plants' solve with what it lost.

cdef struct Plants:
    # The right side is  v (kept + noise dW) + uptake u v^2,  times the solver's gain.
    double kept
    double noise
    double uptake
    double direct  # centred only: the share of that right side that passes the solve by


cdef inline f32x exp32(f32x x) noexcept nogil:
    """Return exp(x) to 2e-7, for x up to 80; below -80 it is that of -80."""
    cdef f32x rounder = all32(12582912.0)  # adding 1.5 * 2^23 rounds to a whole number
    x = max32(x, all32(-80.0))
    cdef f32x shifted = fma32(x, all32(1.44269504), rounder)
    cdef f32x whole = shifted - rounder
    x = fma32(whole, all32(2.12194440e-4), fma32(whole, all32(-0.693359375), x))
    # Taylor's series, for |x| up to log(2) / 2.
    cdef f32x series = horner(x, all32(1.0 / 720), 1.0 / 120)
    series = horner(x, horner(x, horner(x, series, 1.0 / 24), 1.0 / 6), 0.5)
    series = horner(x, horner(x, series, 1.0), 1.0)
    return from_bits32(bits32(series) + (bits32(shifted) << 23))


@cython.final
cdef class ImplicitStepper(Stepper):
    """Steps u and v by the implicit uptake, or if `centred` by the centred step.

    `variance` is that of an increment. The forcing is the rainfall.
    """

    cdef Noise noise
    cdef Elimination water
    cdef Solver plant
    cdef Plants terms
    cdef Tile factors
    cdef bint centred
    cdef double dt, sigma, drift, diagonal

    def __init__(
        self, Noise noise not None, *, double h, double dt, double m, double d, double slope,
        double sigma, double variance, bint centred, double growth,
    ):
        cdef double spread = dt / (h * h)
        cdef double held = 1 - dt * growth / 2
        cdef double compact = 1.0 / 12
        cdef double scale
        self.hold(noise.layout, 1, 2, 1)
        self.noise = noise
        self.dt = dt
        self.centred = centred
        self.water.lower = d * spread - dt * slope / (2.0 * h)
        self.water.upper = d * spread + dt * slope / (2.0 * h)
        self.diagonal = 1 + dt + 2 * d * spread
        self.water.behind = self.doubles(self.layout.slots)
        self.water.inverses = self.doubles(self.layout.slots)
        self.reserve(&self.plant)
        if centred:
            # v' = (1 + compact D) (held - spread D)^-1 right - v, for D the plain second
            # difference. By partial fractions that is a solve plus a share of the right side.
            if fabs(spread / 2 - held * compact) < 1e-4:
                compact -= 2e-4 / held
            spread = spread / 2 - held * compact
            factor(&self.plant, spread, held, spread, self.layout)
            scale = self.plant.gain * (1 + compact * held / spread)
            self.terms = Plants(
                scale * (2 * held - dt * m), scale * sigma, scale * dt, -compact / spread / scale
            )
        else:
            factor(&self.plant, spread, 1 + dt * m, spread, self.layout)
            self.terms = Plants(0.0, self.plant.gain, self.plant.gain * dt, 0.0)
            self.sigma = sigma
            self.drift = -sigma * sigma * variance / 2
            self.factors.drawn = self.floats(TILE)
            if noise.tile.supplied != NULL:
                self.factors.supplied = self.doubles(TILE)

    cdef inline Tile noise_factors(self, Py_ssize_t count) noexcept nogil:
        """Return exp(sigma dW - sigma^2 variance / 2), whose mean is 1, for the noise's tile."""
        cdef Tile tile = self.noise.tile
        cdef f32x sigma = all32(<float>self.sigma), drift = all32(<float>self.drift)
        cdef Py_ssize_t slot
        if tile.supplied != NULL:
            for slot in range(count * LANES):
                self.factors.supplied[slot] = exp(self.sigma * tile.supplied[slot] + self.drift)
        else:
            for slot in range(count * LANES // WIDTH32):
                store32(
                    self.factors.drawn + slot * WIDTH32,
                    exp32(fma32(sigma, load32(tile.drawn + slot * WIDTH32), drift)),
                )
        return self.factors

    cdef inline void finish_plants(
        self, Py_ssize_t first, Py_ssize_t count, int stages, bint centred,
    ) noexcept nogil:
        """Finish v, and to begin the next step find the water's pivots for it."""
        cdef Py_ssize_t stretch = LANES * (first == self.layout.rows)
        cdef Py_ssize_t to_end = 1 if stretch else self.layout.rows - first
        cdef double* v_tile = self.fields[1].values + first * LANES
        cdef const double* passed_by = self.water.behind + first * LANES
        cdef double* inverses = self.water.inverses + first * LANES
        cdef const double* powers = self.plant.powers[<int>BACKWARD]
        cdef const double* missing = self.plant.carries.missing + stretch
        cdef f64x ratio = all64(self.plant.ratio[<int>FORWARD])
        cdef f64x coupling = all64(-self.water.lower * self.water.upper)
        cdef f64x dt = all64(self.dt), diagonal = all64(self.diagonal)
        cdef f64x running[LANES]
        cdef f64x inverse[LANES]
        cdef f64x v, power
        cdef u64x signs = all_u64(0)
        cdef Py_ssize_t row, group, slot
        load_row(self.plant.carries.second + stretch, running)
        load_row(self.water.inverse + stretch, inverse)
        for row in range(count):
            power = all64(powers[to_end - row])
            for group in range(LANES // WIDTH64):
                slot = row * LANES + group * WIDTH64
                v = load64(v_tile + slot)
                if stages & FINISH:
                    v = fma64(power, load64(missing + group * WIDTH64), v)
                    running[group] = v = fma64(ratio, running[group], v)
                    if centred:
                        v = v + load64(passed_by + slot)
                        signs = signs | bits64(v)
                    store64(v_tile + slot, v)
                if stages & BEGIN:
                    v = fma64(dt * v, v, diagonal)
                    inverse[group] = next_inverse(coupling, inverse[group], v)
                    store64(inverses + slot, inverse[group])
        store_row(self.plant.carries.second + stretch, running)
        store_row(self.water.inverse + stretch, inverse)
        if stretch:  # whose unused lanes must not count
            for slot in range(self.layout.tail):
                self.fields[1].signs[LANES + slot] |= <uint64_t>(v_tile[slot] < 0) << 63
        else:
            store_u64(self.fields[1].signs, load_u64(self.fields[1].signs) | signs)

    cdef inline void forward(self, int stages) noexcept nogil:
        cdef Layout layout = self.layout
        cdef Py_ssize_t index, first, count
        begin_elimination(&self.water)
        for index in range(tile_count(layout)):
            first = tile_start(layout, index, FORWARD)
            count = tile_rows(layout, first)
            if stages == BEGIN:
                self.finish_plants(first, count, BEGIN, False)
            elif stages == FINISH:
                self.finish_plants(first, count, FINISH, self.centred)
            elif self.centred:
                self.finish_plants(first, count, FINISH | BEGIN, True)
            else:
                self.finish_plants(first, count, FINISH | BEGIN, False)
            if stages & BEGIN:
                eliminate_rows(
                    &self.water, layout, first, count, self.fields[0].values + first * LANES,
                    self.dt * self.forcing_now()[0], self.fields[0].values,
                )
        if stages & BEGIN:
            join_stretches(&self.water, layout)

    cdef inline void begin_plants(
        self, Py_ssize_t first, Py_ssize_t count, Tile noise, bint centred,
    ) noexcept nogil:
        cdef bint is_tail = first == self.layout.rows
        cdef Py_ssize_t passed = 0 if is_tail else self.layout.rows - first - count
        cdef bint felt = is_felt(&self.plant, BACKWARD, passed)
        cdef double* u_tile = self.fields[0].values + first * LANES
        cdef double* v_tile = self.fields[1].values + first * LANES
        cdef double* behind = self.water.behind + first * LANES
        cdef const double* inverses = self.water.inverses + first * LANES
        cdef f64x upper = all64(self.water.upper)
        cdef Plants terms = self.terms
        cdef Sweep plant
        cdef f64x u, v, before, ahead, growth, right
        cdef Py_ssize_t group, stretch, slot, position
        for group in range(LANES // WIDTH64):
            stretch = is_tail * LANES + group * WIDTH64
            plant = take_up(&self.plant, BACKWARD, stretch)
            before = load64(self.water.before + stretch)
            u = load64(self.water.after + stretch)
            slot = (count - 1) * LANES + group * WIDTH64
            for position in range(passed, passed + count):
                ahead = upper * load64(inverses + slot)
                u = substitute(load64(u_tile + slot), load64(behind + slot), before, ahead, u)
                store64(u_tile + slot, u)
                v = load64(v_tile + slot)
                growth = fma64(all64(terms.noise), increment_at(noise, slot), all64(terms.kept))
                right = v * fma64(all64(terms.uptake) * v, u, growth)
                if centred:
                    store64(behind + slot, fma64(all64(terms.direct), right, -v))
                store64(v_tile + slot, first_sweep(&plant, right, position, felt))
                slot -= LANES
            store64(self.water.after + stretch, u)
            put_down(&self.plant, &plant, stretch)

    cdef inline void backward(self) noexcept nogil:
        cdef Py_ssize_t index, first, count
        self.noise.draw(self.step)
        self.step += 1
        for index in range(tile_count(self.layout)):
            first = tile_start(self.layout, index, BACKWARD)
            count = tile_rows(self.layout, first)
            self.noise.fill(first, count)
            if self.centred:
                self.begin_plants(first, count, self.noise.tile, True)
            else:
                self.begin_plants(first, count, self.noise_factors(count), False)
        close_cycle(&self.plant, self.layout, BACKWARD)

    cdef void run_until(self, int64_t last) noexcept nogil:
        cdef int stages = BEGIN
        while True:
            self.forward(stages)
            if not stages & BEGIN:
                return
            self.backward()
            self.blew_up = not isfinite(self.plant.carries.second[0])
            stages = FINISH if self.blew_up or self.step == last else FINISH | BEGIN
