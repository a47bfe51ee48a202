"""What the checks remember: a record for the string, and an array of (ROWS, cells)."""

from cellgauge.numerics.records import CompiledRecord, dtype_of

(
    READ_V,  # the last reading, as it came
    READ_A,  # the current, the throughput and the time when that reading first came
    READ_AH,
    READ_S,
    ACCEPTED_AH,  # the throughput at the last reading that was used, or minus infinity since a gap
    RECENT_V,  # the cell's voltage less the string's mean: over the last seconds, and over the last hours
    USUAL_V,
    OFFSET_V,  # what is taken off its readings
    LAST_V,  # its voltage less the mean, in the last sample
    STEP_VA,  # the changes of that, times the current's, summed over the steps of the current
    BIN_VS,  # that, and its weight in seconds, summed over the open bin
    BIN_S,
    SOUND_C,  # the last temperature that was believed, and the first that was not
    LEAPT_C,
    MISSING_S,  # for how long an extreme has been missing
    SCRATCH,
    ROWS,
) = range(17)


class StringChecks(CompiledRecord):
    """What the checks remember of the whole string. Flags are 0 or 1. The field names are stored."""

    clock_s: float
    moved_ah: float  # the throughput
    last_a: float
    resolution_v: float  # the smallest change that any reading has made
    level_v: float  # the mean cell's last voltage, or 0 before there is one
    level_a: float  # the current at that moment
    level_s: float
    activity_v: float  # the largest change of `level_v` between two samples, fading
    aside: float  # how many channels are set aside
    step_va: float  # over the steps of the current: three sums from which the mean cell's resistance follows
    step_a2: float
    steps: float
    string_samples: float  # the string's voltage less the cells' sum: how often it was seen, lately, and usually
    string_recent_v: float
    string_usual_v: float
    string_scatter_v2: float
    string_fault: float
    sensor_std: float
    has_offsets: float
    bin_s: float  # the open bin's time and throughput, and its sums of the mean voltage and of the current
    bin_ah: float
    bin_vs: float
    bin_as: float
    has_temperatures: float
    doubted_temperatures: float
    calm_v: float  # the first cell's last voltage
    was_missing: float
    disturbed_s: float  # when a voltage last leapt or was lost
    first_cell_v: float  # the last readings of the string's two ends
    last_cell_v: float
    jitter_v: float  # their usual change under a steady current
    jitters: float  # how often that was seen
    same_s: float  # since the current last changed: the time, the voltage's last jump, and its turns
    jump_v: float
    same_turns: float
    largest_a: float  # the largest reading of either sign, how often it came, and the voltage's turns during it
    range_visits: float
    range_turns: float
    clipped: float
    stuck: float
    frozen: float
    blind: float  # the doubt of the latest steps in a row


STRING = dtype_of(StringChecks)
