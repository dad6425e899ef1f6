"""An NI gRPC Device Server on loopback, so that the real `nidaqmx` package can drive fake boards.

    with FakeNiServer(Usb6210("Dev1", edges, plate)) as server:
        ...  # detector.server = server.address

A call or an attribute that is not written out here fails, as it would on an older server.
"""

import re
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
from nidaqmx._stubs import nidaqmx_pb2 as messages
from nidaqmx.constants import ChannelType, FillMode, TaskMode
from nidaqmx.error_codes import DAQmxErrors as Code

from .boards import ALLOW_REGENERATION, CONTINUOUS, SAMPLE_CLOCK, DaqmxError, Task, require


def lookup(table, key):
    require(key in table, Code.ATTR_NOT_SUPPORTED)
    return table[key]


class FakeNiServer(grpc.GenericRpcHandler):
    def __init__(self, *boards):
        self.boards = {board.name: board for board in boards}
        self.tasks = {}
        self.failures = {}
        """By the name of a call, the error code that it gives the next time."""
        self.lock = threading.RLock()
        """Hold it to touch a board while a client may be calling."""

    def __enter__(self):
        self._threads = ThreadPoolExecutor(2)
        self._server = grpc.server(
            self._threads,
            [self],
            options=[("grpc.so_reuseport", 0), ("grpc.max_receive_message_length", -1)],
        )
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"
        self._server.start()
        return self

    def __exit__(self, *exception):
        self._server.stop(None).wait()
        self._threads.shutdown()

    def service(self, details):
        call = details.method.rpartition("/")[2]
        # GetDeviceAttributeString, GetDeviceAttributeDouble and so on share one handler.
        family = re.sub(r"(?<=Attribute)\w+", "", call)
        handler = getattr(self, re.sub(r"(?<=[a-z])(?=[A-Z])", "_", family).lower(), None)
        if handler is None:
            return None

        def answer(request, context):
            try:
                with self.lock:
                    require(call not in self.failures, self.failures.pop(call, 0))
                    return getattr(messages, f"{call}Response")(**handler(request) or {})
            except DaqmxError as error:
                context.set_trailing_metadata([("ni-error", str(error.code.value))])
                context.abort(grpc.StatusCode.UNKNOWN, error.code.name)

        return grpc.unary_unary_rpc_method_handler(
            answer,
            getattr(messages, f"{call}Request").FromString,
            lambda response: response.SerializeToString(),
        )

    def _board(self, name):
        require(name in self.boards, Code.INVALID_DEVICE_ID)
        require(self.boards[name].is_plugged_in, Code.DRIVER_DEVICE_GUID_NOT_FOUND_ROUTING)
        return self.boards[name]

    def _task(self, request):
        require(request.task.name in self.tasks, Code.INVALID_TASK)
        task = self.tasks[request.task.name]
        require(task.board is None or task.board.is_plugged_in, Code.RUNTIME_ABORTED_ROUTING)
        return task

    def _idle_task(self, request):
        task = self._task(request)
        require(task.started_s is None, Code.CAN_NOT_PERFORM_OP_WHILE_TASK_RUNNING)
        return task

    def get_system_info_attribute(self, request):
        names = ", ".join(name for name, board in self.boards.items() if board.is_plugged_in)
        values = {0x1272: 24, 0x1923: 5, 0x2F22: 0, 0x193B: names}
        return {"value": lookup(values, request.attribute_raw)}

    def get_device_attribute(self, request):
        board = self._board(request.device_name)
        channels = ", ".join(f"{board.name}/{board.kind}{n}" for n in range(board.channel_count))
        values = {0x631: board.product, 0x632: board.serial, 0x22CA: False, 0x231E: "", 0x231F: ""}
        if board.kind == "ao":
            values |= {0x231F: channels, 0x2996: True}
            values |= {0x2997: board.fastest_hz(1), 0x2998: board.slowest_hz}
        else:
            values |= {0x231E: channels, 0x298E: board.slowest_hz}
            values |= {0x298C: board.fastest_hz(1), 0x298D: board.fastest_hz(1)}
            values[0x2990] = [end for range_v in board.ranges_v for end in (-range_v, range_v)]
        return {"value": lookup(values, request.attribute_raw)}

    def reset_device(self, request):
        board = self._board(request.device_name)
        if board.running_task:
            board.fail(Code.RUNTIME_ABORTED_ROUTING)
        board.owner = None

    def create_task(self, request):
        name = request.session_name or f"_unnamedTask<{id(request):X}>"
        is_new = name not in self.tasks
        self.tasks.setdefault(name, Task(name))
        return {"task": {"name": name}, "new_session_initialized": is_new}

    def clear_task(self, request):
        task = self.tasks.pop(request.task.name, None)
        if task and task.board:
            task.board.release(task)

    def get_task_attribute(self, request):
        task = self._task(request)
        channels = ", ".join(f"{task.board.name}/{task.board.kind}{n}" for n in task.numbers)
        return {"value": lookup({0x1276: task.name, 0x1273: channels}, request.attribute_raw)}

    def get_chan_attribute(self, request):
        is_output = self._task(request).board.kind == "ao"
        kind = ChannelType.ANALOG_OUTPUT if is_output else ChannelType.ANALOG_INPUT
        return {"value_raw": lookup({0x187F: kind.value}, request.attribute_raw)}

    def _add_channel(self, request, kind):
        name, _, channel = request.physical_channel.partition("/")
        board = self._board(name)
        require(channel[:2] == kind == board.kind, Code.PHYSICAL_CHAN_DOES_NOT_EXIST)
        task = self._idle_task(request)
        board.add_channel(task, int(channel[2:]), request.min_val, request.max_val)
        return task

    def create_aovoltage_chan(self, request):
        self._add_channel(request, "ao")

    def create_aivoltage_chan(self, request):
        self._add_channel(request, "ai").wirings.append(request.terminal_config_raw)

    def create_dichan(self, request):
        line = re.fullmatch(r"(\w+)/port0/line([0-7])", request.lines)
        require(line, Code.PHYSICAL_CHAN_DOES_NOT_EXIST)
        self._idle_task(request).digital_line = (self._board(line[1]), int(line[2]))

    def read_digital_lines(self, request):
        board, number = self._task(request).digital_line
        level = bytes([board.digital_lines[number]])
        return {"read_array": level, "samps_per_chan_read": 1, "num_bytes_per_samp": 1}

    def cfg_samp_clk_timing(self, request):
        task = self._idle_task(request)
        require(request.sample_mode_raw == CONTINUOUS, Code.ATTR_NOT_SUPPORTED)
        task.rate_hz, task.buffer_samples = request.rate, request.samps_per_chan
        task.clock_source, task.clock_edge = request.source, request.active_edge_raw

    def get_timing_attribute(self, request):
        task = self._task(request)
        return {"value": lookup({0x1344: task.board.real_rate_hz(task)}, request.attribute_raw)}

    def export_signal(self, request):
        require(request.signal_id_raw == SAMPLE_CLOCK, Code.ATTR_NOT_SUPPORTED)
        self._idle_task(request).clock_export = request.output_terminal

    def task_control(self, request):
        require(request.action_raw == TaskMode.TASK_COMMIT.value, Code.ATTR_NOT_SUPPORTED)
        task = self._idle_task(request)
        task.board.commit(task)

    def start_task(self, request):
        task = self._task(request)
        if task.digital_line is None:
            task.board.start(task)

    def stop_task(self, request):
        self._task(request).started_s = None

    def is_task_done(self, request):
        task = self._task(request)
        require(task.error is None, task.error)
        return {"is_task_done": task.started_s is None}

    def set_write_attribute(self, request):
        require(request.attribute_raw == 0x1453, Code.ATTR_NOT_SUPPORTED)
        self._idle_task(request).regenerates = request.value_raw == ALLOW_REGENERATION

    def get_write_attribute(self, request):
        task = self._task(request)
        values = {0x217E: len(task.channels), 0x192B: task.board.generated(task)}
        return {"value": lookup(values, request.attribute_raw)}

    def write_analog_f64(self, request):
        task = self._idle_task(request)
        require(request.data_layout_raw == FillMode.GROUP_BY_CHANNEL.value, Code.ATTR_NOT_SUPPORTED)
        volts = np.array(request.write_array).reshape(len(task.channels), -1).T
        task.board.write(task, volts, request.auto_start)
        return {"samps_per_chan_written": len(volts)}

    def get_read_attribute(self, request):
        task = self._task(request)
        if request.attribute_raw == 0x1223:
            return {"value": task.board.available(task)}
        return {"value": lookup({0x217B: len(task.channels)}, request.attribute_raw)}

    def read_analog_f64(self, request):
        task = self._task(request)
        require(request.fill_mode_raw == FillMode.GROUP_BY_CHANNEL.value, Code.ATTR_NOT_SUPPORTED)
        volts = task.board.read(task, request.num_samps_per_chan)
        return {"read_array": volts.T.ravel().tolist(), "samps_per_chan_read": len(volts)}
