"""Build C programs for two microcontrollers, and run them on emulators.

Debian has the tools: gcc-arm-none-eabi and qemu-system-arm, and gcc-avr, avr-libc and simavr.
A program defines `long run(void)`, whose result is returned.
"""

import re
import subprocess
from pathlib import Path
from typing import NamedTuple

CORTEX_TOOLS, AVR_TOOLS = ("arm-none-eabi-gcc", "qemu-system-arm"), ("avr-gcc", "simavr")
CORTEX = "-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-ffunction-sections", "-fdata-sections"

# The emulator loads each section where it belongs, so start-up only has to switch the FPU on. Its clock
# advances by 1 ns for each instruction, and the timer counts down at 25 MHz.
CORTEX_START = r"""
#include <stdio.h>
#include <stdlib.h>
#define REGISTER(address) (*(volatile unsigned long *)(address))
long run(void);
void _start(void);
unsigned long instructions(void) { return 40 * ~REGISTER(0x40000004); }
static void reset(void) {
    REGISTER(0xE000ED88) |= 0xF << 20;
    REGISTER(0x40000008) = ~0UL;
    REGISTER(0x40000000) = 1;
    _start();
}
__attribute__((section(".vectors"), used))
void (*const vectors[])(void) = {(void (*)(void))0x20400000, reset};
int main(void) { printf("result %ld\n", run()); return 0; }
"""
AVR_START = r"""
#include <avr/interrupt.h>
#include <avr/sleep.h>
#include <stdlib.h>
long run(void);
static void say(const char *text) {
    for (; *text; text++) { while (!(UCSR0A & 1 << UDRE0)) {} UDR0 = *text; }
}
int main(void) {
    char digits[12];
    UCSR0B = 1 << TXEN0;
    ltoa(run(), digits, 10);
    say("result "), say(digits), say("\n");
    cli();
    sleep_enable();
    sleep_cpu();
}
"""


class Program(NamedTuple):
    result: int
    flash: int  # bytes, and of RAM without the stack
    ram: int


def sizes(tools: str, *files: Path) -> tuple[int, int]:
    """Return the flash and the static RAM of a program or of some objects."""
    listing = subprocess.run([f"{tools}-size", "-t", *files], check=True, capture_output=True, text=True)
    text, data, bss = map(int, listing.stdout.splitlines()[-1].split()[:3])
    return text + data, data + bss


def _result(*command: str | Path) -> int:
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, stdin=subprocess.DEVNULL)
    if not (found := re.search(r"result (-?\d+)", done.stdout + done.stderr)):
        raise RuntimeError(f"the program gave no result: {done.stdout}{done.stderr}")
    return int(found[1])


def on_cortex_m4(folder: Path, *arguments: str | Path) -> Program:
    """The arguments are sources, objects and flags. The program may call `instructions()`, a counter."""
    start, program = folder / "start.c", folder / "cortex.elf"
    start.write_text(CORTEX_START)
    linking = "--specs=rdimon.specs", "-Wl,--gc-sections,--section-start=.vectors=0,-u,vectors", "-lm"
    subprocess.run([CORTEX_TOOLS[0], *CORTEX, start, *arguments, *linking, "-o", program], check=True)
    machine = "-machine", "mps2-an386", "-nographic", "-semihosting", "-icount", "shift=0"
    return Program(_result(CORTEX_TOOLS[1], *machine, "-kernel", program), *sizes("arm-none-eabi", program))


def on_uno(folder: Path, *arguments: str | Path) -> Program:
    """The same for the ATmega328P of an Arduino Uno."""
    start, program = folder / "start.c", folder / "uno.elf"
    start.write_text(AVR_START)
    subprocess.run(
        [AVR_TOOLS[0], "-mmcu=atmega328p", "-Os", start, *arguments, "-lm", "-o", program], check=True
    )
    return Program(
        _result(AVR_TOOLS[1], "-m", "atmega328p", "-f", "16000000", program), *sizes("avr", program)
    )
