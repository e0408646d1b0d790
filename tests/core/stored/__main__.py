import sys

from tests.core.stored import write

write(sys.argv[1])
