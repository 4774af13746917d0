/* `polder cc`, which is a program of its own in compiler/cc/. */
#ifndef POL_TOOLS_CC_CC_H
#define POL_TOOLS_CC_CC_H

int cc_main(int argc, char **argv);

#endif
