# A supply and a gauge, for pyvisa-sim.
spec: "1.1"
devices:
  supply:
    eom:
      ASRL INSTR: {q: "\n", r: "\n"}
    error:
      error_queue:
        - {q: "SYST:ERR?", default: '+0,"No error"', command_error: '-222,"Data out of range"'}
    dialogues:
      - {q: "*IDN?", r: "Example Labs,HV-1,0042,2.3"}
      - {q: "OVER?", r: "9.9E37"}
    properties:
      kilovolts:
        default: 0.0
        getter: {q: "VOLT?", r: "{:+.6E}"}
        setter: {q: "VOLT {:f}"}
        specs: {min: 0, max: 0.2, type: float}
  gauge:
    eom:
      ASRL INSTR: {q: "\r", r: "\r\n"}
    dialogues:
      - {q: "PR1", r: "0,5.3330E+00"}
      - {q: "PR2", r: "5,2.0000E-02"}
resources:
  ASRL1::INSTR: {device: supply}
  ASRL2::INSTR: {device: gauge}
