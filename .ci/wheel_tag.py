"""Fails unless the wheel has a manylinux tag, and `auditwheel show` finds that its libraries keep that promise."""

import re
import subprocess
import sys

wheel = sys.argv[1]
report = " ".join(subprocess.check_output([sys.executable, "-m", "auditwheel", "show", wheel], text=True).split())
claimed = re.search(r"-manylinux_2_(\d+)_(\w+)\.whl$", wheel)
audited = re.search(r'is consistent with the following platform tag: "manylinux_2_(\d+)_(\w+)"', report)
print(report)
if not (claimed and audited and claimed[2] == audited[2] and int(claimed[1]) >= int(audited[1])):
    sys.exit(f"{wheel} has no manylinux tag that is true of it")
