"""What the checks remember: a record for the string, and an array of (ROWS, cells)."""

import numpy as np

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

STRING = np.dtype(
    [
        (name, "f8")
        for name in (
            "clock_s",
            "moved_ah",  # the throughput
            "last_a",
            "resolution_v",  # the smallest change that any reading has made
            "level_v",  # the mean cell's last voltage, or 0 before there is one
            "level_a",  # the current at that moment
            "level_s",
            "activity_v",  # the largest change of that between two samples, fading
            "aside",  # how many channels are set aside
            "step_va",  # over the steps of the current: the sums from which the mean cell's resistance follows
            "step_a2",
            "steps",
            "string_samples",  # the string's voltage less the cells' sum: how often it was seen, lately, and usually
            "string_recent_v",
            "string_usual_v",
            "string_scatter_v2",
            "string_fault",
            "sensor_std",
            "has_offsets",
            "bin_s",  # the open bin's time and throughput, and its sums of the mean voltage and of the current
            "bin_ah",
            "bin_vs",
            "bin_as",
            "has_temperatures",
            "doubted_temperatures",
            "calm_v",  # the first cell's last voltage, and when a voltage last leapt or was lost
            "was_missing",
            "disturbed_s",
            "first_cell_v",  # the last readings of the string's two ends
            "last_cell_v",
            "jitter_v",  # their usual change under a steady current, and how often that was seen
            "jitters",
            "same_s",  # since the current last changed: the time, the voltage's last jump, and its turns
            "jump_v",
            "same_turns",
            "largest_a",  # the largest reading of either sign, how often it came, and the voltage's turns during it
            "range_visits",
            "range_turns",
            "clipped",
            "stuck",
            "frozen",
            "blind",  # the doubt of the latest steps in a row
        )
    ]
)
