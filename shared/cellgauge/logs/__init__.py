"""Reading logs and other tables from files. `reader` is the entry point.

A file is unpacked (`unpacking`) and opened as a sheet (`opening`). Its columns are given roles, such as time or current
(`columns`), and loaded (`loading`). `timeline`, `voltages`, `currents` and `temperatures` convert them to s, V, A and
degrees Celsius, and `joining` puts several logs on one clock. An `Account` records every decision.

The thresholds by which units, signs and faults are recognised are rules of thumb, not fitted values.
"""
