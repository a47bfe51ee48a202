"""The papers' networks in torch. Each maps (rows, channels, points) to values and their standard deviations.

The names of layers and buffers are those of the weights in the shipped ONNX files, which fine-tuning loads by name.
"""
