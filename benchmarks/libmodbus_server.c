/* A libmodbus server with a static block, for comparison. It serves one client, then ends. */
#include <modbus/modbus.h>
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv) {
    if (argc != 2) return 2;
    modbus_t *server = modbus_new_tcp("127.0.0.1", atoi(argv[1]));
    modbus_mapping_t *block = modbus_mapping_new(0, 0, 200, 0);
    int listener = modbus_tcp_listen(server, 1);
    if (listener < 0) return 1;
    puts("listening");
    fflush(stdout);
    modbus_tcp_accept(server, &listener);
    uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
    int length;
    while ((length = modbus_receive(server, request)) >= 0)
        modbus_reply(server, request, length, block);
    return 0;
}
