"""The parameters and tables of both generations of UIMF, and acqd's own two tables."""

from typing import NamedTuple


class Parameter(NamedTuple):
    id: int
    name: str
    type: str
    """The .NET type, without `System.`."""
    column: str | None
    """In the legacy table."""


def _alike(first_id: int, type: str, names: str) -> list[Parameter]:
    """Parameters with consecutive IDs, whose legacy columns have their names."""
    return [Parameter(id, name, type, name) for id, name in enumerate(names.split(), first_id)]


# Global 21 and frame 51 are read but never written: UIMF-Library 3.8 cannot open a file with them.
ONE_BASED = Parameter(21, "OneBasedDriftScans", "String", None)
PRESSURE_UNITS = Parameter(51, "PressureUnits", "String", None)

GLOBAL_PARAMETERS = (
    Parameter(1, "InstrumentName", "String", "Instrument_Name"),
    *_alike(2, "String", "DateStarted"),
    *_alike(3, "Int32", "NumFrames TimeOffset"),
    *_alike(5, "Double", "BinWidth"),
    *_alike(6, "Int32", "Bins"),
    *_alike(7, "Single", "TOFCorrectionTime"),
    *_alike(8, "String", "TOFIntensityType DatasetType"),
    Parameter(10, "PrescanTOFPulses", "Int32", "Prescan_TOFPulses"),
    Parameter(11, "PrescanAccumulations", "Int32", "Prescan_Accumulations"),
    Parameter(15, "InstrumentClass", "Int32", None),
    Parameter(18, "DriftTubeLength", "Double", None),
    Parameter(19, "DriftGas", "String", None),
    Parameter(20, "ADCName", "String", None),
    Parameter(22, "AcquisitionMethod", "String", None),
)

_VOLTAGES = """
    VoltHVRack1 VoltHVRack2 VoltHVRack3 VoltHVRack4 VoltCapInlet VoltEntranceHPFIn
    VoltEntranceHPFOut VoltEntranceCondLmt VoltTrapOut VoltTrapIn VoltJetDist VoltQuad1 VoltCond1
    VoltQuad2 VoltCond2 VoltIMSOut VoltExitHPFIn VoltExitHPFOut VoltExitCondLmt"""
FUNNEL_PRESSURES = (
    "HighPressureFunnelPressure",
    "IonFunnelTrapPressure",
    "RearIonFunnelPressure",
    "QuadrupolePressure",
)
PRESSURES = ("PressureFront", "PressureBack", *FUNNEL_PRESSURES)

FRAME_PARAMETERS = (
    *_alike(1, "Double", "StartTime"),
    Parameter(2, "DurationSeconds", "Double", "Duration"),
    *_alike(3, "Int32", "Accumulations FrameType Decoded CalibrationDone Scans"),
    Parameter(8, "MultiplexingEncodingSequence", "String", "IMFProfile"),
    *_alike(9, "Int32", "MPBitOrder TOFLosses"),
    *_alike(11, "Double", "AverageTOFLength CalibrationSlope CalibrationIntercept"),
    *(
        Parameter(id, f"MassCalibrationCoefficient{letter}2", "Double", f"{letter}2")
        for id, letter in enumerate("abcdef", 14)
    ),
    Parameter(20, "AmbientTemperature", "Single", "Temperature"),
    *_alike(21, "Single", _VOLTAGES),
    *_alike(40, "Single", " ".join([*PRESSURES, "ESIVoltage", "FloatVoltage"])),
    Parameter(49, "ScanNumFirst", "Int32", None),
    Parameter(50, "ScanNumLast", "Int32", None),
    Parameter(52, "DriftTubeTemperature", "Single", None),
)

TABLES = f"""
CREATE TABLE Global_Params (
    ParamID INTEGER NOT NULL, ParamName TEXT NOT NULL, ParamValue TEXT,
    ParamDataType TEXT NOT NULL, ParamDescription TEXT);
CREATE UNIQUE INDEX pk_index_GlobalParams ON Global_Params (ParamID);
CREATE TABLE Frame_Param_Keys (
    ParamID INTEGER NOT NULL, ParamName TEXT NOT NULL, ParamDataType TEXT NOT NULL,
    ParamDescription TEXT);
CREATE UNIQUE INDEX pk_index_FrameParamKeys ON Frame_Param_Keys (ParamID);
CREATE TABLE Frame_Params (FrameNum INTEGER NOT NULL, ParamID INTEGER NOT NULL, ParamValue TEXT);
CREATE UNIQUE INDEX pk_index_FrameParams ON Frame_Params (FrameNum, ParamID);
CREATE INDEX ix_index_FrameParams_By_ParamID ON Frame_Params (ParamID, FrameNum);
CREATE VIEW V_Frame_Params AS
    SELECT FrameNum, ParamName, ParamID, ParamValue, ParamDescription, ParamDataType
    FROM Frame_Params INNER JOIN Frame_Param_Keys USING (ParamID);
CREATE TABLE Frame_Scans (
    FrameNum INTEGER NOT NULL, ScanNum INTEGER NOT NULL, NonZeroCount INTEGER NOT NULL,
    BPI INTEGER NOT NULL, BPI_MZ DOUBLE NOT NULL, TIC INTEGER NOT NULL, Intensities BLOB);
CREATE UNIQUE INDEX pk_index_FrameScans ON Frame_Scans (FrameNum, ScanNum);
CREATE TABLE Version_Info (
    Version_ID INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT, File_Version TEXT NOT NULL,
    Calling_Assembly_Name TEXT, Calling_Assembly_Version TEXT,
    Entered TEXT NOT NULL DEFAULT current_timestamp);
CREATE UNIQUE INDEX pk_index_VersionInfo ON Version_Info (Version_ID);
CREATE TABLE Software_Info (
    ID INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT, Name TEXT NOT NULL, Software_Type TEXT NOT NULL,
    Note TEXT NOT NULL, Version TEXT NOT NULL, ExeDate TEXT NOT NULL,
    Entered TEXT NOT NULL DEFAULT current_timestamp);
CREATE UNIQUE INDEX pk_index_SoftwareInfo ON Software_Info (ID);

CREATE TABLE Global_Parameters (
    DateStarted TEXT, NumFrames INTEGER NOT NULL, TimeOffset INTEGER NOT NULL,
    BinWidth DOUBLE NOT NULL, Bins INTEGER NOT NULL, TOFCorrectionTime FLOAT NOT NULL,
    FrameDataBlobVersion FLOAT NOT NULL, ScanDataBlobVersion FLOAT NOT NULL,
    TOFIntensityType TEXT NOT NULL, DatasetType TEXT, Prescan_TOFPulses INTEGER,
    Prescan_Accumulations INTEGER, Prescan_TICThreshold INTEGER, Prescan_Continuous BOOLEAN,
    Prescan_Profile TEXT, Instrument_Name TEXT);
CREATE TABLE Frame_Parameters (
    FrameNum INTEGER PRIMARY KEY, StartTime DOUBLE, Duration DOUBLE, Accumulations SMALLINT,
    FrameType SMALLINT, Scans INTEGER, IMFProfile TEXT, TOFLosses DOUBLE,
    AverageTOFLength DOUBLE NOT NULL, CalibrationSlope DOUBLE, CalibrationIntercept DOUBLE,
    a2 DOUBLE, b2 DOUBLE, c2 DOUBLE, d2 DOUBLE, e2 DOUBLE, f2 DOUBLE, Temperature DOUBLE,
    {", ".join(f"v{name[1:]} DOUBLE" for name in _VOLTAGES.split())},
    PressureFront DOUBLE, PressureBack DOUBLE, MPBitOrder TINYINT, FragmentationProfile BLOB,
    {", ".join(f"{name} DOUBLE" for name in FUNNEL_PRESSURES)},
    ESIVoltage DOUBLE, FloatVoltage DOUBLE, CalibrationDone INTEGER, Decoded INTEGER);

CREATE TABLE Acqd_Run (Account TEXT NOT NULL);
CREATE TABLE Acqd_Frames (
    FrameNum INTEGER PRIMARY KEY, Number INTEGER NOT NULL, StartSeconds DOUBLE NOT NULL,
    Flags INTEGER NOT NULL, Summary TEXT, Facts TEXT);
"""
