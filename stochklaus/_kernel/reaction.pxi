# The explicit part of a step: rainfall, uptake and the Ito noise term.

cdef struct Reaction:
    # Each is already multiplied by the gain of its field's solver.
    double water_kept
    double water_rain
    double water_uptake
    double plant_kept
    double plant_uptake
    double plant_noise


cdef inline f64x uptake(f64x u, f64x v) noexcept nogil:
    return u * (v * v)


cdef inline f64x water_right_side(const Reaction* terms, f64x u, f64x taken) noexcept nogil:
    """Return u + dt (a - u v^2)."""
    cdef f64x supplied = fma64(all64(terms.water_kept), u, all64(terms.water_rain))
    return fma64(all64(terms.water_uptake), taken, supplied)


cdef inline f64x plant_right_side(
    const Reaction* terms, f64x v, f64x taken, f64x increment,
) noexcept nogil:
    """Return v + dt u v^2 + sigma v dW, with v from the start of the step (Ito)."""
    cdef f64x growth = fma64(all64(terms.plant_noise), increment, all64(terms.plant_kept))
    return fma64(all64(terms.plant_uptake), taken, v * growth)
