"""PNNL's Unified Ion Mobility Format, as UIMF-Library 3.8 reads and writes it."""
