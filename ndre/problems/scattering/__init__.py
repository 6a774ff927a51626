"""Light in a plane slab, built from its floor up (Ambartsumian's invariant imbedding).

A thin layer on top changes the reflection R(μ, μ₀) by the Riccati equation

    R' = -M R - R M + c [M p₋ M + M p₊ M W R + R W M p₊ M + R W M p₋ M W R],

with M = diag(1/μ), W = diag(2 μ w), and p± a quarter of the phase function within and across the
hemispheres. The transmission follows a linear equation beside it. Entries that are tiny or grazing
need their own digits, which an error in norm does not give, so these modules work entry by entry.

`phase`, `rules` and `quadrature` discretise the directions. `layers` has the exact flow for a
constant albedo, by doubling, and `series` a quicker start for it. `fourier` sums the modes in the
azimuth, `peaks` puts back a sharp peak, and `refinement` repeats all that until it meets `rtol`.

Two front ends share those. For `slabs`, `stacks` lays one medium on a floor, `albedo` and `graded`
take one that varies, and `light` collects the results. For `atmospheres`, `column_input` checks the
arguments and `columns` finds the light at every boundary.

Apart from these, `radiative` states the isotropic equation as a `Problem`.
"""
