"""The noise network's forward pass, and the least-squares fit to what it says of each block.

tools/noise_training/network.py defines the same network for training, and describes it.
"""

from common cimport LANES, larger, magnitude, pieces, sqrt
from elementary cimport exponential, logarithm
from registers cimport FLOATS, floats, splat

cdef enum:
    WIDTH = 48  # of a block's state
    HEADS = 4  # of the attention over all blocks
    STATE = WIDTH + 2 * LANES  # the state, then what is pooled from blocks of like intensity and position
    CONTEXT = 64  # the hidden width between what is pooled from all blocks and what they are told
    SUMMARY = 96  # the hidden width before the frame's outputs
    LAST = 32  # the hidden width before a block's outputs
    ROUNDS = 2
    OUTPUTS = 3 * WIDTH + LAST + LANES  # three for each band, what the blocks are told last, and the verdicts

#: The floats of scratch that a block needs, and the verdicts that a frame gets.
SCRATCH, VERDICTS = STATE + 2 * WIDTH + LANES, LANES

# Attention's logits approach this size, so its weights need no guard against overflow.
cdef float KEENEST = 8

cdef struct Matrix:
    float* at
    Py_ssize_t down, along  # the steps between rows and between columns


cdef void product(Matrix a, Matrix b, const float* bias, Matrix out, Py_ssize_t rows, Py_ssize_t inner,
                  Py_ssize_t columns) noexcept nogil:
    # out = a @ b + bias, four rows by LANES columns at a time. The rows of b and out are contiguous.
    cdef floats[4][LANES] sums
    cdef const float* source[4]
    cdef const floats* line = NULL
    cdef floats* target
    cdef Py_ssize_t top, left, i, j, k, each = LANES // FLOATS
    for top in range(pieces(rows, 4)):
        for i in range(4):
            source[i] = a.at + min(4 * top + i, rows - 1) * a.down
        for left in range(columns // LANES):
            for i in range(4):
                for j in range(each):
                    sums[i][j] = (<const floats*> (bias + left * LANES))[j] if bias else splat(line, 0)
            for k in range(inner):
                line = <const floats*> (b.at + k * b.down + left * LANES)
                for i in range(4):
                    for j in range(each):
                        sums[i][j] = sums[i][j] + source[i][k * a.along] * line[j]
            for i in range(4):
                target = <floats*> (out.at + min(4 * top + i, rows - 1) * out.down + left * LANES)
                for j in range(each):
                    target[j] = sums[i][j]


cdef inline Matrix rows_of(const float* x, Py_ssize_t width) noexcept nogil:
    return Matrix(<float*> x, width, 1)


cdef inline Matrix transposed(Matrix x) noexcept nogil:
    return Matrix(x.at, x.along, x.down)


cdef void layer(const float** weights, Matrix x, Matrix out, Py_ssize_t rows, Py_ssize_t inputs,
                Py_ssize_t outputs) noexcept nogil:
    # out = x @ matrix + bias, for the next matrix and bias among the weights
    product(x, rows_of(weights[0], outputs), weights[0] + inputs * outputs, out, rows, inputs, outputs)
    weights[0] += (inputs + 1) * outputs


cdef inline void rectify(Matrix x, const float* shift, Py_ssize_t rows, Py_ssize_t width) noexcept nogil:
    # x = maximum(x + shift, 0)
    cdef Py_ssize_t i, j
    cdef float* row
    for i in range(rows):
        row = x.at + i * x.down
        for j in range(width):
            row[j] = larger(row[j] + shift[j] if shift else row[j], <float> 0)


cdef inline void add(float* state, const float* change, Py_ssize_t n) noexcept nogil:
    # state[:, :WIDTH] += change
    cdef Py_ssize_t b, j
    for b in range(n):
        for j in range(WIDTH):
            state[b * STATE + j] += change[b * WIDTH + j]


cdef inline float keen(float logit) noexcept nogil:
    return exponential(KEENEST * logit / (KEENEST + magnitude(logit)))


cdef void attend(const float** weights, Matrix state, Py_ssize_t n, float* attention,
                 float* pooled) noexcept nogil:
    # attention = softmax(layer(state), axis=0); pooled = attention[:, :HEADS].T @ state
    cdef float[LANES] totals
    cdef Py_ssize_t b, j
    layer(weights, state, rows_of(attention, LANES), n, WIDTH, LANES)
    for b in range(n * LANES):
        attention[b] = keen(attention[b])
    for j in range(LANES):
        totals[j] = 0
    for b in range(n):
        for j in range(LANES):
            totals[j] += attention[b * LANES + j]
    for b in range(n):
        for j in range(LANES):
            attention[b * LANES + j] /= totals[j]
    product(transposed(rows_of(attention, LANES)), state, NULL, rows_of(pooled, WIDTH), HEADS, n, WIDTH)


cdef void pool_nearby(Matrix hats, Py_ssize_t nodes, const float* attention, const float* state, Py_ssize_t n,
                      float* spare, float* out) noexcept nogil:
    # With v = attention * [state[:, :15], 1] and p = hats @ hats.T @ v: out = p / p[:, -1:]
    cdef Py_ssize_t b, j
    cdef float inverse
    for b in range(n):
        for j in range(LANES):
            out[b * STATE + j] = attention[b * LANES] * state[b * STATE + j]
        out[b * STATE + LANES - 1] = attention[b * LANES]
    product(transposed(hats), rows_of(out, STATE), NULL, rows_of(spare, LANES), nodes, n, LANES)
    product(hats, rows_of(spare, LANES), NULL, rows_of(out, STATE), n, nodes, LANES)
    for b in range(n):
        inverse = 1 / out[b * STATE + LANES - 1]
        for j in range(LANES):
            out[b * STATE + j] *= inverse


cdef void finish_spectrum(const float* pooled, float* outputs, const float[::1] shares,
                          float* spectrum) noexcept nogil:
    # spectrum = the log of one with a mean of 1; outputs[2 * WIDTH:] = how much each band says of the level
    cdef Py_ssize_t j, bands = shares.shape[0]
    cdef float* emphasis = outputs + 2 * WIDTH
    cdef float power = 0, total = 0
    for j in range(bands):
        spectrum[j] = 2 * pooled[j] / (1 + exponential(-outputs[WIDTH + j])) + outputs[j]
        emphasis[j] = shares[j] * keen(emphasis[j]) if j else 0
    spectrum[0] += spectrum[1]
    for j in range(bands):
        power, total = power + shares[j] * exponential(spectrum[j]), total + emphasis[j]
    for j in range(bands):
        spectrum[j], emphasis[j] = spectrum[j] - logarithm(power), emphasis[j] / total


def forward(const float[::1] parameters, const float[:, ::1] statistics, const float[:, ::1] hats,
            Py_ssize_t knots, const float[::1] shares, float[::1] scratch, float[:, ::1] per_band,
            float[:, ::1] per_block, float[::1] verdicts):
    """Run the network on the statistics of n blocks, whose first rows are bands with these shares.

    `hats` ties each block to the knots of intensity, and then to the nodes of position. `scratch` holds
    SCRATCH floats for each block and each hat.

    per_band = the log spectrum; and the weight of each band in a block's level
    per_block = the log variance of its noise, if the spectrum is white; and its weight in the fit
    """
    cdef Py_ssize_t b, j, _round, n = statistics.shape[1], bands = shares.shape[0], nodes = hats.shape[1]
    cdef const float* weights = &parameters[0]
    cdef Matrix table = rows_of(&statistics[0, 0], n), state = rows_of(&scratch[0], STATE)
    cdef Matrix hidden = rows_of(state.at + n * STATE, WIDTH), change = rows_of(hidden.at + n * WIDTH, WIDTH)
    cdef float* attention = change.at + n * WIDTH
    cdef float* spare = attention + n * LANES
    cdef float[(HEADS + 1) * WIDTH] pooled
    cdef float[WIDTH * LANES] first, second
    cdef float[OUTPUTS] outputs
    cdef float* floor = &pooled[HEADS * WIDTH]
    cdef float total = 0
    if scratch.shape[0] < SCRATCH * (n + nodes) or bands > WIDTH:
        raise ValueError("the scratch is too small, or there are too many bands")
    with nogil:
        layer(&weights, transposed(table), state, n, statistics.shape[0], WIDTH)
        rectify(state, NULL, n, WIDTH)
        layer(&weights, state, hidden, n, WIDTH, WIDTH)
        rectify(hidden, NULL, n, WIDTH)
        add(state.at, hidden.at, n)
        for _round in range(ROUNDS):
            attend(&weights, state, n, attention, pooled)
            layer(&weights, rows_of(pooled, 0), rows_of(first, 0), 1, HEADS * WIDTH, CONTEXT)
            rectify(rows_of(first, 0), NULL, 1, CONTEXT)
            layer(&weights, rows_of(first, 0), rows_of(second, 0), 1, CONTEXT, WIDTH)
            pool_nearby(rows_of(&hats[0, 0], nodes), knots, attention + HEADS, state.at, n, spare,
                        state.at + WIDTH)
            pool_nearby(rows_of(&hats[0, knots], nodes), nodes - knots, attention + HEADS + 1, state.at, n,
                        spare, state.at + WIDTH + LANES)
            layer(&weights, state, hidden, n, STATE, WIDTH)
            rectify(hidden, second, n, WIDTH)
            layer(&weights, hidden, change, n, WIDTH, WIDTH)
            add(state.at, change.at, n)

        attend(&weights, state, n, attention, pooled)
        product(table, rows_of(attention, LANES), NULL, rows_of(first, LANES), bands, n, LANES)
        for j in range(bands):
            total += shares[j] * first[j * LANES]
        for j in range(bands):
            floor[j] = first[j * LANES] - total
        layer(&weights, rows_of(pooled, 0), rows_of(first, 0), 1, HEADS * WIDTH + bands, SUMMARY)
        rectify(rows_of(first, 0), NULL, 1, SUMMARY)
        layer(&weights, rows_of(first, 0), rows_of(second, 0), 1, SUMMARY, SUMMARY)
        rectify(rows_of(second, 0), NULL, 1, SUMMARY)
        layer(&weights, rows_of(second, 0), rows_of(outputs, 0), 1, SUMMARY, OUTPUTS)
        finish_spectrum(floor, outputs, shares, &per_band[0, 0])
        for j in range(LANES):
            verdicts[j] = outputs[3 * WIDTH + LAST + j]

        layer(&weights, state, hidden, n, WIDTH, LAST)
        rectify(hidden, &outputs[3 * WIDTH], n, LAST)
        layer(&weights, hidden, change, n, LAST, LANES)
        total = 0
        for b in range(n):
            per_block[0, b], per_block[1, b] = change.at[b * WIDTH], keen(change.at[b * WIDTH + 1])
            total += per_block[1, b]
        for b in range(n):
            per_block[1, b] /= total
        for j in range(bands):
            per_band[1, j] = outputs[2 * WIDTH + j]
            for b in range(n):
                per_block[0, b] += 2 * outputs[2 * WIDTH + j] * table.at[j * n + b]
    if weights != &parameters[0] + parameters.shape[0]:
        raise ValueError("the parameters are not this network's")


def fit(const float[:, ::1] hats, const double[::1] values, const double[::1] weights, double[:, ::1] system,
        double[::1] out):
    """out = solve(system + hats.T * weights @ hats, hats.T * weights @ values), by Cholesky's method.

    `system` is a positive semi-definite penalty, and is overwritten.
    """
    cdef Py_ssize_t b, i, j, k, m = out.shape[0]
    cdef double factor
    with nogil:
        for i in range(m):
            out[i] = 0
        for b in range(hats.shape[0]):
            for i in range(m):
                if hats[b, i]:
                    factor = weights[b] * hats[b, i]
                    out[i] += factor * values[b]
                    for j in range(i, m):
                        system[i, j] += factor * hats[b, j]
        for i in range(m):
            factor = 1 / sqrt(system[i, i])
            out[i] *= factor
            for j in range(i, m):
                system[i, j] *= factor
            for k in range(i + 1, m):
                factor = system[i, k]
                out[k] -= factor * out[i]
                for j in range(k, m):
                    system[k, j] -= factor * system[i, j]
        for i in range(m - 1, -1, -1):
            for j in range(i + 1, m):
                out[i] -= system[i, j] * out[j]
            out[i] /= system[i, i]
