"""The generated C under the names of its header, for tests that call it as firmware does."""

import bmsgen


class Api:
    """`api.soh_init` is `cell_soh_init`, and `api.LOAD_EXACT` is `CELL_LOAD_EXACT`."""

    def __init__(self, firmware):
        c = bmsgen.load_c(firmware)
        self.ffi, self._library = c.ffi, c.lib

    def __getattr__(self, name):
        return getattr(self._library, f"CELL_{name}" if name.isupper() else f"cell_{name}")

    def new(self, kind, *fields):
        return self.ffi.new(f"cell_{kind}_t *", fields)

    def array(self, kind, count):
        return self.ffi.new(f"cell_{kind}_t[]", count)

    def memory(self, state):
        return bytes(self.ffi.buffer(state))
