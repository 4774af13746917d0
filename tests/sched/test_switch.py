#!/usr/bin/env python3
"""The context switch, on processors that this machine need not have."""

import re
import shutil
import subprocess
import sys
import unittest
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent.parent
sys.path.insert(0, str(ROOT / "tests" / "harness"))
import script_tests

SOURCE = """
#include "platform/context.h"
void jump(struct context *from, struct context *to, _Atomic uint8_t *flag) {
    context_jump(from, to, flag, 0);
}
void save(struct context *context) { context_save(context); }
"""


class Switch(unittest.TestCase):
    @unittest.skipUnless(shutil.which("clang-19"), "needs a compiler that knows APX")
    def test_apx_registers_are_clobbered(self) -> None:
        target = ["--target=x86_64-linux-gnu", "-mapxf", "-D_GNU_SOURCE", f"-I{ROOT}"]
        command = ["clang-19", *target, f"-I{ROOT}/include", "-O1", "-S", "-emit-llvm", "-xc", "-"]
        code = subprocess.run([*command, "-o-"], input=SOURCE, text=True, capture_output=True)
        self.assertEqual(code.returncode, 0, code.stderr)
        statements = re.findall(r"asm sideeffect.*", code.stdout)
        self.assertEqual(len(statements), 2)
        for statement in statements:
            for number in range(16, 32):
                self.assertIn(f"~{{r{number}}}", statement)


if __name__ == "__main__":
    script_tests.main()
