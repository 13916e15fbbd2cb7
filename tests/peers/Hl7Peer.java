import ca.uhn.hl7v2.DefaultHapiContext;
import ca.uhn.hl7v2.HL7Exception;
import ca.uhn.hl7v2.HapiContext;
import ca.uhn.hl7v2.llp.MinLowerLayerProtocol;
import ca.uhn.hl7v2.model.Message;
import ca.uhn.hl7v2.model.Primitive;
import ca.uhn.hl7v2.model.v26.message.ACK;
import ca.uhn.hl7v2.model.v26.message.ORU_R01;
import ca.uhn.hl7v2.protocol.ReceivingApplication;
import ca.uhn.hl7v2.util.StandardSocketFactory;
import ca.uhn.hl7v2.util.idgenerator.InMemoryIDGenerator;
import com.google.gson.Gson;
import java.io.IOException;
import java.net.InetSocketAddress;
import java.net.ServerSocket;
import java.net.SocketAddress;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;

/** HAPI's HL7 v2 server (`receive PORT`) or client (`send PORT FILE`). It prints JSON Lines. */
public class Hl7Peer {
  static final String LOOPBACK = "127.0.0.1";

  public static void main(String[] arguments) throws Exception {
    HapiContext context = new DefaultHapiContext();
    context.getParserConfiguration().setIdGenerator(new InMemoryIDGenerator());
    context.setLowerLayerProtocol(new MinLowerLayerProtocol(true)); // decode as MSH-18 says
    context.setSocketFactory(new LoopbackSockets());
    int port = Integer.parseInt(arguments[1]);
    if (arguments[0].equals("receive")) {
      var server = context.newServer(port, false);
      server.registerApplication("ORU", "R01", new Receiver());
      server.startAndWait();
      System.in.read(); // until the test closes it
    } else {
      var initiator = context.newClient(LOOPBACK, port, false).getInitiator();
      initiator.setTimeoutMillis(60_000);
      for (String text : Files.readString(Path.of(arguments[2])).split("\n")) {
        var msa = ((ACK) initiator.sendAndReceive(context.getPipeParser().parse(text))).getMSA();
        print(List.of(msa.getAcknowledgmentCode().getValue(), msa.getMessageControlID().getValue()));
      }
    }
    System.exit(0);
  }

  static void print(Object value) {
    System.out.println(new Gson().toJson(value));
  }

  static class Receiver implements ReceivingApplication<Message> {
    public boolean canProcess(Message message) {
      return true;
    }

    public Message processMessage(Message message, Map<String, Object> metadata)
        throws HL7Exception {
      var msh = ((ORU_R01) message).getMSH();
      var result = ((ORU_R01) message).getPATIENT_RESULT();
      var order = result.getORDER_OBSERVATION();
      var location = result.getPATIENT().getVISIT().getPV1().getAssignedPatientLocation();
      var read = new LinkedHashMap<String, Object>();
      read.put("id", msh.getMessageControlID().getValue());
      read.put("to", msh.getReceivingApplication().getNamespaceID().getValue());
      read.put("processing", msh.getProcessingID().getProcessingID().getValue());
      read.put("bed", location.getPointOfCare().getValue());
      read.put("start", order.getOBR().getObservationDateTime().getValueAsDate().getTime() / 1000);
      read.put("result_status", order.getOBR().getResultStatus().getValue());
      for (var observation : order.getOBSERVATIONAll()) {
        var obx = observation.getOBX();
        if (obx.getObservationValue(0).getData() instanceof Primitive value) {
          read.put(obx.getObservationIdentifier().getIdentifier().getValue(), value.getValue());
        }
      }
      print(read);
      try {
        return message.generateACK();
      } catch (IOException error) {
        throw new HL7Exception(error);
      }
    }
  }

  /** HAPI's server would listen on every address. */
  static class LoopbackSockets extends StandardSocketFactory {
    @Override
    public ServerSocket createServerSocket() throws IOException {
      return new ServerSocket() {
        @Override
        public void bind(SocketAddress address, int backlog) throws IOException {
          int port = ((InetSocketAddress) address).getPort();
          super.bind(new InetSocketAddress(LOOPBACK, port), backlog);
        }
      };
    }
  }
}
